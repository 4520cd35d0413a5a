-- A pile's role has no right on any table. It may call the five SECURITY DEFINER functions at the
-- end, none of which takes a pile's id: each finds it from the role that logged in.

-- One row. A pile that sees a new id forgets what it has pulled, and pulls it again.
CREATE TABLE fleet (id uuid NOT NULL DEFAULT gen_random_uuid());
INSERT INTO fleet DEFAULT VALUES;

CREATE TABLE piles (
    id text PRIMARY KEY,
    role name NOT NULL UNIQUE,
    seen_at timestamptz,
    may_recover boolean NOT NULL DEFAULT false
) WITH (fillfactor = 70);

CREATE TABLE alarms (
    pile text REFERENCES piles,
    kind text CHECK (kind IN ('restored', 'rewritten', 'broken_chain', 'bad_entry', 'paid_twice')),
    seq bigint NOT NULL,
    raised_at timestamptz NOT NULL DEFAULT now(),
    cleared_at timestamptz
);
CREATE UNIQUE INDEX alarms_open ON alarms (pile, kind) WHERE cleared_at IS NULL;

-- What piles pull: each key's latest value. A writer holds its feed's row in `feeds` until it
-- commits, so versions appear in order and a pile need remember only the last that it saw.
CREATE TABLE feeds (name text PRIMARY KEY);
INSERT INTO feeds VALUES ('blocked'), ('debts'), ('tariff');

CREATE TABLE feed_items (
    feed text COLLATE "C",
    key text COLLATE "C",
    version bigint NOT NULL,
    body text,
    removed boolean NOT NULL DEFAULT false,
    PRIMARY KEY (feed, key),
    UNIQUE (feed, version)
);

-- The entries that tell how a card's lock ended. See fleet_lock for `lock`.
CREATE TABLE releases (
    lock text,
    pile text,
    seq bigint,
    paid boolean NOT NULL,
    PRIMARY KEY (lock, pile, seq)
);

CREATE INDEX sessions_open_by_pile ON sessions (pile) WHERE is_open;

-- jsonb refuses NUL and lone surrogates, which a controller's text may hold.
CREATE FUNCTION fleet_json(body text) RETURNS jsonb LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN body LIKE '%\\u%'
        THEN regexp_replace(body, '\\u(0000|d[89a-f][0-9a-f]{2})', '\\ufffd', 'gi')
        ELSE body END::jsonb
$$;

-- A lock as a card's proof names it: the card, the terminal, and the time in the given field.
CREATE FUNCTION fleet_lock(card text, proof jsonb, moment text) RETURNS text
LANGUAGE sql IMMUTABLE AS $$
    SELECT card || '/' || (proof ->> 'terminal_id') || '/' || (proof ->> moment)
$$;

CREATE FUNCTION fleet_caller() RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    me text := (SELECT id FROM piles WHERE role = session_user);
BEGIN
    IF me IS NULL THEN
        RAISE insufficient_privilege
            USING MESSAGE = 'this role is no pile''s; make one with ledger central add-pile';
    END IF;
    RETURN me;
END $$;

CREATE FUNCTION fleet_alarm(me text, what text, at_seq bigint) RETURNS void LANGUAGE sql AS $$
    INSERT INTO alarms (pile, kind, seq) VALUES (me, what, at_seq) ON CONFLICT DO NOTHING
$$;

-- Versions follow the clock, so that they still rise after this database is restored.
CREATE FUNCTION fleet_next_version(which text) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM feeds WHERE name = which FOR UPDATE;
    RETURN greatest(
        (SELECT max(version) + 1 FROM feed_items WHERE feed = which),
        (extract(epoch FROM clock_timestamp()) * 1000000)::bigint
    );
END $$;

CREATE FUNCTION fleet_publish(which text, item text, content text) RETURNS void LANGUAGE sql AS $$
    INSERT INTO feed_items VALUES (which, item, fleet_next_version(which), content)
    ON CONFLICT (feed, key) DO UPDATE SET version = excluded.version, body = excluded.body
$$;

CREATE FUNCTION fleet_publish_blocked() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    base bigint := fleet_next_version('blocked');
BEGIN
    INSERT INTO feed_items AS item
    SELECT 'blocked', c.card, base + row_number() OVER (ORDER BY c.card), l.expires_ms,
        l.card IS NULL
    FROM changed c LEFT JOIN card_lists l USING (card, list, source)
    WHERE c.list = 'blocked' AND c.source = 'local'
    ON CONFLICT (feed, key) DO UPDATE
    SET version = excluded.version, body = excluded.body, removed = excluded.removed
    WHERE (item.body, item.removed) IS DISTINCT FROM (excluded.body, excluded.removed);
    RETURN NULL;
END $$;

CREATE TRIGGER blocked_added AFTER INSERT ON card_lists REFERENCING NEW TABLE AS changed
    FOR EACH STATEMENT EXECUTE FUNCTION fleet_publish_blocked();
CREATE TRIGGER blocked_changed AFTER UPDATE ON card_lists REFERENCING NEW TABLE AS changed
    FOR EACH STATEMENT EXECUTE FUNCTION fleet_publish_blocked();
CREATE TRIGGER blocked_removed AFTER DELETE ON card_lists REFERENCING OLD TABLE AS changed
    FOR EACH STATEMENT EXECUTE FUNCTION fleet_publish_blocked();

CREATE FUNCTION fleet_withdraw_debt(held text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    next_version bigint := fleet_next_version('debts');
BEGIN
    UPDATE feed_items SET removed = true, version = next_version,
        body = jsonb_build_object('id', body::jsonb -> 'id', 'card', body::jsonb -> 'card')
    WHERE feed = 'debts' AND key = held AND NOT removed;
END $$;

CREATE FUNCTION fleet_release(me text, at_seq bigint, held text, took_money boolean)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF held IS NULL THEN
        RETURN;
    END IF;
    PERFORM fleet_withdraw_debt(held);
    IF took_money AND EXISTS (SELECT FROM releases WHERE lock = held AND paid) THEN
        PERFORM fleet_alarm(me, 'paid_twice', at_seq);
    END IF;
    INSERT INTO releases VALUES (held, me, at_seq, took_money) ON CONFLICT DO NOTHING;
END $$;

-- Keep the debts and the releases in step with the latest entry of a session that locks a card.
CREATE FUNCTION fleet_follow_lock(me text, at_seq bigint, s jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    evidence jsonb := s -> 'evidence';
    held text := fleet_lock(s ->> 'card', evidence, 'when');
    debt feed_items := (SELECT f FROM feed_items f WHERE feed = 'debts' AND key = held);
    -- Other piles are told what they need to debit the card, and nothing of the charge.
    told jsonb := s - ARRAY['usage', 'bill', 'funds', 'group', 'reason', 'stop_dwh', 'flags'];
    -- Three wrong GMACs block a card, so one that was refused or is in doubt is not offered. The
    -- debt goes out without it, to tell a desk the amount.
    doubted boolean := s ->> 'state' = 'needs_unlock' OR s @> '{"flags": ["gmac_unchecked"]}';
    gmac text[] := '{evidence,gmac}';
BEGIN
    IF s ->> 'state' = 'settled' THEN
        IF debt.key IS NOT NULL OR evidence ? 'collects' OR s -> 'flags' ? 'settled_elsewhere'
            OR EXISTS (SELECT FROM releases WHERE lock = held)
        THEN
            PERFORM fleet_release(me, at_seq, held, s ? 'debited');
            PERFORM fleet_release(
                me, at_seq, fleet_lock(s ->> 'card', evidence, 'elsewhere_when'), false
            );
        END IF;
    ELSIF s ->> 'state' = 'void' THEN
        IF NOT debt.removed THEN
            PERFORM fleet_withdraw_debt(held);
        END IF;
    ELSIF evidence ? 'collects' THEN
        IF doubted AND NOT debt.removed THEN
            PERFORM fleet_publish('debts', held, (debt.body::jsonb #- gmac)::text);
        END IF;
    ELSIF held IS NOT NULL AND s ->> 'state' IN ('unsettled', 'settling', 'needs_unlock')
        AND NOT s ? 'sam'  -- until then its GMAC may still come
        -- Only the first pile to name a lock may say what is owed on it.
        AND (debt.key IS NULL OR debt.body::jsonb ->> 'pile' = me)
        AND NOT EXISTS (SELECT FROM releases WHERE lock = held)
    THEN
        IF doubted OR (debt.key IS NOT NULL AND debt.body::jsonb #> gmac IS NULL) THEN
            told := told #- gmac;
        END IF;
        PERFORM fleet_publish('debts', held, told::text);
    END IF;
END $$;

-- Derive rows from a pile's entries after `head`. An entry that claims what is not this pile's to
-- claim stays in its chain, changes no row, and raises an alarm.
CREATE FUNCTION fleet_derive(me text, head bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    e record;
BEGIN
    FOR e IN
        WITH latest AS (
            SELECT min(seq) AS first_seq, max(seq) AS seq FROM entries
            WHERE pile = me AND seq > head AND kind = 'session'
            GROUP BY (fleet_json(body) ->> 'id') COLLATE "C"
        ), parsed AS MATERIALIZED (
            SELECT first_seq, seq, body, fleet_json(body) AS s FROM latest, LATERAL (
                SELECT body FROM entries WHERE pile = me AND seq = latest.seq LIMIT 1
            ) entry
        ), stored AS (
            INSERT INTO sessions AS known
            SELECT s ->> 'id', me, first_seq, seq, s ->> 'card', s ->> 'state',
                s ->> 'state' NOT IN ('settled', 'void'), (s ->> 'started_ms')::bigint, body
            FROM parsed
            WHERE s ->> 'pile' = me AND s ?& ARRAY['id', 'card', 'state', 'started_ms']
            ON CONFLICT (id) DO UPDATE SET last_seq = excluded.last_seq, state = excluded.state,
                is_open = excluded.is_open, body = excluded.body
            WHERE known.pile = me AND known.is_open AND known.card = excluded.card
            RETURNING last_seq AS seq, first_seq > head AND NOT is_open AS came_whole
        )
        SELECT seq, s, came_whole FROM parsed LEFT JOIN stored USING (seq)
        WHERE came_whole IS NOT true OR s -> 'evidence' ? 'collects' OR s ? 'flags'
        ORDER BY seq
    LOOP
        IF e.came_whole IS NULL THEN
            PERFORM fleet_alarm(me, 'bad_entry', e.seq);
        ELSIF e.s ->> 'scheme' IN ('grey_lock', 'stored_value') THEN
            PERFORM fleet_follow_lock(me, e.seq, e.s);
        END IF;
    END LOOP;

    FOR e IN
        SELECT seq, kind, body, fleet_json(body) AS j FROM entries
        WHERE pile = me AND seq > head AND kind IN ('tariff', 'rescued_tac', 'movement')
        ORDER BY seq
    LOOP
        IF e.kind = 'movement' THEN
            -- Where the desk knew the debt, a session of its own tells of the unlock.
            IF e.j @> '{"action": "unlock", "state": "done", "session": null}' THEN
                PERFORM fleet_release(
                    me, e.seq, fleet_lock(e.j ->> 'card', e.j #> '{evidence,lock}', 'when'), true
                );
            END IF;
        ELSIF e.kind = 'rescued_tac' THEN
            PERFORM fleet_release(me, e.seq, fleet_lock(e.j ->> 'card', e.j, 'when'), false);
        ELSIF e.j ->> 'digest'
            = encode(sha256(convert_to(e.body::json ->> 'tariff', 'UTF8')), 'hex')
        THEN
            INSERT INTO tariffs VALUES (e.j ->> 'digest', e.body::json ->> 'tariff')
            ON CONFLICT DO NOTHING;
        ELSE
            PERFORM fleet_alarm(me, 'bad_entry', e.seq);
        END IF;
    END LOOP;
END $$;

REVOKE ALL ON FUNCTION fleet_caller, fleet_alarm, fleet_next_version, fleet_publish,
    fleet_publish_blocked, fleet_withdraw_debt, fleet_release, fleet_follow_lock, fleet_derive
FROM PUBLIC;
REVOKE CREATE ON SCHEMA public FROM PUBLIC;
DO $$ BEGIN
    EXECUTE format('REVOKE TEMPORARY ON DATABASE %I FROM PUBLIC', current_database());
END $$;

-- All that a pile with nothing new needs, in one round trip.
CREATE FUNCTION fleet_hello() RETURNS jsonb LANGUAGE plpgsql
SECURITY DEFINER SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    me text := fleet_caller();
    head entries := (SELECT e FROM entries e WHERE pile = me ORDER BY seq DESC LIMIT 1);
BEGIN
    SET LOCAL synchronous_commit = off;  -- losing the time of a visit does no harm
    UPDATE piles SET seen_at = now() WHERE id = me;
    RETURN jsonb_build_object(
        'fleet', (SELECT id FROM fleet),
        'pile', me,
        'seq', coalesce(head.seq, 0),
        'hash', coalesce(head.hash, repeat('0', 64)),
        'versions', (
            SELECT jsonb_object_agg(
                name, (SELECT coalesce(max(version), 0) FROM feed_items WHERE feed = name)
            ) FROM feeds
        ),
        'releases', (
            SELECT coalesce(jsonb_agg(told), '[]') FROM (
                SELECT s.id AS session, r.pile, e.kind,
                    fleet_json(e.body) - ARRAY['usage', 'bill'] AS body
                FROM sessions s
                CROSS JOIN unnest(ARRAY['when', 'debit_when']) AS moment
                JOIN releases r
                    ON r.lock = fleet_lock(s.card, fleet_json(s.body) -> 'evidence', moment)
                JOIN entries e ON (e.pile, e.seq) = (r.pile, r.seq)
                WHERE s.pile = me AND s.is_open
                LIMIT 1000
            ) told
        )
    );
END $$;

-- Append the entries that follow number `after`, as far as each link holds. Returns the number of
-- the chain's last entry, or NULL if that was not `after`.
CREATE FUNCTION fleet_push(after bigint, times bigint[], kinds text[], bodies text[], hashes text[])
RETURNS bigint LANGUAGE plpgsql
SECURITY DEFINER SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    me text := fleet_caller();
    head entries;
    sound bigint := cardinality(hashes);
BEGIN
    IF sound > 10000 THEN
        RAISE program_limit_exceeded USING MESSAGE = 'a batch holds 10000 entries at most';
    END IF;
    PERFORM FROM piles WHERE id = me FOR NO KEY UPDATE;
    head := (SELECT e FROM entries e WHERE pile = me ORDER BY seq DESC LIMIT 1);
    IF after IS DISTINCT FROM coalesce(head.seq, 0) THEN
        RETURN NULL;
    END IF;
    SELECT coalesce(min(n) - 1, sound) INTO sound
    FROM unnest(times, kinds, bodies, hashes, coalesce(head.hash, repeat('0', 64)) || hashes)
        WITH ORDINALITY AS e (at_ms, kind, body, hash, previous, n)
    WHERE n <= sound AND hash IS DISTINCT FROM encode(sha256(convert_to(
        concat_ws(E'\n', previous, me, after + n, at_ms, kind, body), 'UTF8'
    )), 'hex');
    IF sound < cardinality(hashes) THEN
        PERFORM fleet_alarm(me, 'broken_chain', after + sound + 1);
    ELSE
        UPDATE piles SET may_recover = false WHERE id = me AND may_recover;
    END IF;
    INSERT INTO entries
    SELECT me, after + n, at_ms, kind, body, hash
    FROM unnest(times, kinds, bodies, hashes) WITH ORDINALITY AS e (at_ms, kind, body, hash, n)
    WHERE n <= sound;
    PERFORM fleet_derive(me, after);
    RETURN after + sound;
END $$;

CREATE FUNCTION fleet_pull(which text, after bigint, most integer)
RETURNS TABLE (version bigint, key text, body text, removed boolean) LANGUAGE plpgsql STABLE
SECURITY DEFINER SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    PERFORM fleet_caller();
    RETURN QUERY SELECT f.version, f.key, f.body, f.removed FROM feed_items f
    WHERE f.feed = which AND f.version > after ORDER BY f.version LIMIT least(most, 10000);
END $$;

-- A pile whose chain does not lead on from this one says where its own ends.
CREATE FUNCTION fleet_report(last_seq bigint, last_hash text) RETURNS text LANGUAGE plpgsql
SECURITY DEFINER SET search_path = public, pg_temp AS $$
DECLARE
    me text := fleet_caller();
    what text := CASE WHEN last_seq = 0 OR EXISTS (
        SELECT FROM entries WHERE pile = me AND seq = last_seq AND hash = last_hash
    ) THEN 'restored' ELSE 'rewritten' END;
BEGIN
    PERFORM fleet_alarm(me, what, last_seq);
    RETURN what;
END $$;

-- A pile's own entries, once the operator has let it recover.
CREATE FUNCTION fleet_history(after bigint, most integer) RETURNS SETOF entries
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = public, pg_temp AS $$
DECLARE
    me text := fleet_caller();
BEGIN
    IF NOT (SELECT may_recover FROM piles WHERE id = me) THEN
        RAISE insufficient_privilege
            USING MESSAGE = format('the operator must first run ledger central recover %s', me);
    END IF;
    RETURN QUERY SELECT * FROM entries WHERE pile = me AND seq > after
    ORDER BY seq LIMIT least(most, 10000);
END $$;
