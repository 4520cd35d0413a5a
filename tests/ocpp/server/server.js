// An OCPP 1.6J server on loopback, in strict mode. It checks every message against its own copy of
// the schemas. What to answer comes from the test, as JSON lines on standard input and output.
const fs = require("fs");
const http = require("http");
const https = require("https");
const readline = require("readline");
const { RPCServer, createRPCError } = require("ocpp-rpc");

const options = JSON.parse(process.argv[2]);
const tell = (line) => process.stdout.write(`${JSON.stringify(line)}\n`);
const waiting = new Map();
let client = null;
let count = 0;

const rpc = new RPCServer({ protocols: ["ocpp1.6"], strictMode: true, pingIntervalMs: 3600e3 });
rpc.auth((accept, reject, { identity, endpoint, password, request }) => {
  if (options.password && password?.toString() !== options.password) return reject(401);
  const certificate = request.socket.getPeerCertificate?.().subject?.CN;
  tell({ connected: `${endpoint}/${identity}`, certificate });
  accept();
});
rpc.on("client", (newest) => {
  client = newest;
  client.on("strictValidationFailure", ({ method, error }) => {
    tell({ invalid: `${method}: ${error.message}` });
  });
  client.on("badMessage", ({ error }) => tell({ invalid: error.message }));
  client.handle(({ method, params }) => {
    tell({ n: ++count, action: method, payload: params });
    return new Promise((resolve, reject) => waiting.set(count, { resolve, reject }));
  });
});

const lines = readline.createInterface({ input: process.stdin });
lines.on("close", () => process.exit());
lines.on("line", (text) => {
  const line = JSON.parse(text);
  if (line.cut) {
    client.close({ force: true });
  } else if (line.action) {
    client.call(line.action, line.payload, { callTimeoutMs: 600e3 }).then(
      (answer) => tell({ answer }),
      (error) => error.rpcErrorCode && tell({ answer: error.rpcErrorCode }),
    );
  } else {
    const { resolve, reject } = waiting.get(line.n);
    waiting.delete(line.n);
    if (typeof line.answer === "string") reject(createRPCError(line.answer));
    else resolve(line.answer);
  }
});

const read = (name) => options[name] && fs.readFileSync(options[name]);
const tls = { key: read("key"), cert: read("cert"), ca: read("ca"), requestCert: !!options.ca };
const server = options.key ? https.createServer(tls) : http.createServer({ noDelay: true });
server.on("upgrade", rpc.handleUpgrade);
server.listen(0, "127.0.0.1", () => tell({ port: server.address().port }));
