import os
from itertools import count

import pytest

from chargecard.sim.bench import Bench
from chargecard.sim.builtin import make_sam
from tests.fleet.cluster import Cluster, Unavailable
from tests.fleet.piles import Pile
from tests.fleet.support import Fleet
from tests.issuing.support import Counter

_numbers = count()


@pytest.fixture(scope="session")
def cluster():
    """Each pytest process has its own."""
    try:
        # Killing the server loses nothing that the system has been handed, even without fsync.
        started = Cluster(fsync="off", log_statement="ddl").__enter__()
    except Unavailable as error:
        if os.environ.get("CHARGECARD_REQUIRE_SERVICES") == "1":
            pytest.fail(f"PostgreSQL is required, but {error}")
        pytest.skip(f"needs PostgreSQL, but {error}")
    yield started
    started.__exit__()


@pytest.fixture(scope="session")
def template(cluster, tmp_path_factory):
    """A new centre, which is quicker to copy than to migrate. Rights on it are not copied."""
    cluster.run("CREATE DATABASE new_centre OWNER operator")
    Fleet(cluster, "new_centre", tmp_path_factory.mktemp("template")).close()
    return "new_centre"


@pytest.fixture
def database(cluster, request):
    """It is empty, unless it is for `fleet`."""
    name = f"fleet{next(_numbers)}"
    source = request.getfixturevalue("template") if "fleet" in request.fixturenames else "template1"
    with cluster.connect() as server:
        server.execute(f"CREATE DATABASE {name} OWNER operator TEMPLATE {source}")
    yield name
    with cluster.connect() as server:
        server.execute(f"DROP DATABASE {name} WITH (FORCE)")
        roles = server.execute("SELECT rolname FROM pg_roles WHERE rolname LIKE 'pile%'")
        for (role,) in roles.fetchall():
            server.execute(f'DROP ROLE "{role}"')


@pytest.fixture
def fleet(cluster, database, tmp_path):
    with Fleet(cluster, database, tmp_path) as made:
        yield made


@pytest.fixture
def make_pile(fleet, monkeypatch):
    monkeypatch.setattr("chargecard.service.fleet.REST_S", 0)

    def make(name, port=None, cards=None, **keys):
        """`keys` are those of [fleet]. A busy machine must not make an answer late."""
        folder = fleet.enrol(name).parent
        bench = Bench(sams={1: make_sam(terminal_id=f"1100000000{ord(name)}")})
        section = fleet.section(name, port) | {"ask_timeout_s": 10} | keys
        settings = {"pile": {"id": name}, "fleet": section, "cards": cards or {}}
        site = fleet.enter_context(Pile(folder, settings=settings, bench=bench, seed=ord(name)))
        site.skip(3600 * (ord(name) - ord("A")))
        site.run(0.5)
        return site

    return make


@pytest.fixture
def make_desk(fleet):
    return lambda name="DESK": Counter(fleet.ledger(name))
