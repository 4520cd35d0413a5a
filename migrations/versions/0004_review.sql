-- Two rules keep one pile from holding up another.
--
-- 1. A pile decides when its transaction ends, so its calls write only rows of its own. Whatever
--    piles share is written by fleet_derive, which runs inside COMMIT and waits for no client.
-- 2. An entry is always taken. One that cannot be used is set aside, and changes no row.

ALTER TABLE piles
    ADD protocol integer NOT NULL DEFAULT 1,  -- see fleet_protocol
    ADD caught_up_at timestamptz,  -- the centre has all that the pile wrote before this moment
    ADD idle_at timestamptz,  -- its last hello, unless it has pushed since
    ADD retired boolean NOT NULL DEFAULT false;

-- An alarm about a card has the id of a session or movement as its `subject`.
ALTER TABLE alarms
    DROP CONSTRAINT alarms_kind_check,
    ADD subject text NOT NULL DEFAULT '',
    ADD card text,
    ADD detail text;
DROP INDEX alarms_open;
CREATE UNIQUE INDEX alarms_open ON alarms (pile, kind, subject) WHERE cleared_at IS NULL;
CREATE INDEX alarms_by_card ON alarms (card) WHERE card IS NOT NULL;

-- A pile is given only the items that its protocol can read.
ALTER TABLE feed_items ADD protocol integer NOT NULL DEFAULT 1;
INSERT INTO feeds VALUES ('adjustments'), ('counters'), ('locks');

-- One row for each push: when the entries after number `after`, up to `last`, came.
CREATE TABLE arrivals (
    pile text,
    after bigint,
    last bigint NOT NULL,
    at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (pile, after)
);
CREATE INDEX arrivals_by_time ON arrivals (at);
INSERT INTO arrivals SELECT pile, 0, max(seq) FROM entries GROUP BY pile;

-- What billing/fleet/review.py keeps from one run to the next. It can rebuild all three.
CREATE TABLE reviewed (pile text PRIMARY KEY, seq bigint NOT NULL);
CREATE TABLE cards_to_review (card text COLLATE "C" PRIMARY KEY);
CREATE TABLE sightings (
    card text COLLATE "C",
    pile text,
    record text,
    body text NOT NULL,
    PRIMARY KEY (card, pile, record)
);

-- NULL for a body that is no JSON.
CREATE OR REPLACE FUNCTION fleet_json(body text) RETURNS jsonb LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    -- jsonb refuses NUL and lone surrogates, which a controller's text may hold.
    RETURN CASE WHEN strpos(body, '\u') > 0
        THEN regexp_replace(body, '\\u(0000|d[89a-f][0-9a-f]{2})', '\\ufffd', 'gi')
        ELSE body END::jsonb;
EXCEPTION WHEN data_exception OR program_limit_exceeded THEN
    RETURN NULL;
END $$;

-- A pile names its protocol as it connects. Those of protocol 1 name none.
CREATE FUNCTION fleet_protocol() RETURNS integer LANGUAGE sql STABLE AS $$
    SELECT coalesce(
        substring(current_setting('application_name') FROM '^chargecard/([0-9]{1,4})')::integer, 1
    )
$$;

CREATE OR REPLACE FUNCTION fleet_caller() RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
    me text := (SELECT id FROM piles WHERE role = session_user AND NOT retired);
BEGIN
    IF me IS NULL THEN
        RAISE insufficient_privilege
            USING MESSAGE = 'this role is no pile''s; make one with ledger central add-pile';
    END IF;
    -- A transaction that is left open would still hold up the pile itself, and an upgrade.
    PERFORM set_config('idle_in_transaction_session_timeout', '1min', true);
    RETURN me;
END $$;

-- What the statements here rely on. billing/ledger/records.py checks the rest.
CREATE FUNCTION fleet_is_session(s jsonb) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
    SELECT (
        jsonb_typeof(s -> 'id') = 'string' AND jsonb_typeof(s -> 'card') = 'string'
        AND octet_length((s ->> 'id') || (s ->> 'card')) <= 200
        AND s ?& '{connector,tariff,unit}'
        AND s ->> 'scheme' IN ('grey_lock', 'prepay', 'stored_value', 'account')
        AND s ->> 'state' IN (
            'locking', 'charging', 'stopping', 'unsettled', 'settling', 'settled', 'void',
            'needs_unlock'
        )
        AND s -> 'started_ms' BETWEEN '-1e15' AND '1e15' AND strpos(s ->> 'started_ms', '.') = 0
        AND ltrim(coalesce(s ->> 'amount', '') || coalesce(s ->> 'debited', ''), '0.123456789') = ''
        AND coalesce(jsonb_typeof(s -> 'evidence'), 'object') = 'object'
    ) IS true
$$;

CREATE FUNCTION fleet_only(whole jsonb, VARIADIC names text[]) RETURNS jsonb
LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(jsonb_object_agg(name, whole -> name), '{}') FROM unnest(names) AS name
    WHERE whole ? name
$$;

-- The part of a session that other piles may be told. Protocol 1 drops a debt with a field that it
-- does not know, and takes any debt with a GMAC for a purse's.
CREATE FUNCTION fleet_plain(s jsonb) RETURNS jsonb LANGUAGE sql IMMUTABLE AS $$
    SELECT fleet_only(
        s, 'id', 'pile', 'connector', 'card', 'scheme', 'state', 'started_ms', 'tariff', 'unit',
        'balance_before', 'sam', 'confirmed', 'abandoned', 'amount', 'debited', 'flags'
    ) || jsonb_build_object('evidence', fleet_only(
        s -> 'evidence', 'terminal_id', 'when', 'factors', 'offline_seq', 'terminal_seq', 'mac2',
        'counter', 'serial', 'collects', 'elsewhere_when',
        CASE s ->> 'scheme' WHEN 'grey_lock' THEN 'gmac' END
    ))
$$;

-- The `locks` feed has each card's running session. It is no debt yet, so it has its own feed.
CREATE FUNCTION fleet_follow_running(s jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    known jsonb := (SELECT body FROM feed_items WHERE feed = 'locks' AND key = s ->> 'card');
    running boolean := s ->> 'state' IN ('locking', 'charging', 'stopping')
        AND NOT s ? 'abandoned';
BEGIN
    -- A pile that syncs late must not hide the card's later lock.
    IF known -> 'id' = s -> 'id' OR running AND (
        coalesce(known #> '{evidence,counter}', known #> '{evidence,offline_seq}')
        > coalesce(s #> '{evidence,counter}', s #> '{evidence,offline_seq}')
    ) IS NOT true THEN
        INSERT INTO feed_items VALUES (
            'locks', s ->> 'card', fleet_next_version('locks'),
            CASE WHEN running THEN s::text END, NOT running
        ) ON CONFLICT (feed, key) DO UPDATE
        SET version = excluded.version, body = excluded.body, removed = excluded.removed;
    END IF;
END $$;

-- The `counters` feed has the highest record that each Mifare card is proved to have held.
CREATE FUNCTION fleet_publish_counters(me text, head bigint, last bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    base bigint := fleet_next_version('counters');
BEGIN
    INSERT INTO feed_items AS item
    SELECT 'counters', j ->> 'card', base + row_number() OVER (),
        max((j #>> '{evidence,counter}')::bigint + (j ? 'debited')::integer)
    FROM entries e, fleet_json(body) AS j
    WHERE pile = me AND seq > head AND seq <= last AND strpos(body, '"counter":') > 0
        AND (kind = 'session' AND j @> '{"confirmed": true}'
            OR kind = 'movement' AND j @> '{"state": "done"}')
        AND (j #> '{evidence,counter}')::text ~ '^[0-9]{1,8}$' AND j ->> 'card' ~ '^[0-9A-F]{8,20}$'
        AND NOT EXISTS (SELECT FROM set_aside a WHERE (a.pile, a.seq) = (e.pile, e.seq))
    GROUP BY j ->> 'card'
    ON CONFLICT (feed, key) DO UPDATE SET version = excluded.version, body = excluded.body
    WHERE excluded.body::bigint > item.body::bigint;
END $$;

-- Store the sessions' rows, and return the latest entry of each whose lock others may care about.
CREATE FUNCTION fleet_store_sessions(me text, head bigint, last bigint, careful boolean)
RETURNS bigint[] LANGUAGE plpgsql AS $$
DECLARE
    locking bigint[];
BEGIN
    WITH parsed AS MATERIALIZED (
        SELECT seq, (s ->> 'id') COLLATE "C" AS id, s ->> 'card' AS card, s ->> 'state' AS state,
            s ->> 'state' NOT IN ('settled', 'void') AS is_open, s ->> 'started_ms' AS started_ms,
            s ->> 'scheme' IN ('grey_lock', 'stored_value') AS locks,
            s ? 'flags' OR s -> 'evidence' ? 'collects' AS unusual,
            (fleet_is_session(s) AND s ->> 'pile' = me) IS true AS whole
        FROM (
            SELECT seq, CASE WHEN octet_length(body) > 1000000 THEN NULL
                WHEN careful THEN fleet_json(body) ELSE body::jsonb END AS s
            FROM entries WHERE pile = me AND seq > head AND seq <= last AND kind = 'session'
            OFFSET 0  -- so that each body is parsed once
        ) bodies
    ), fitting AS MATERIALIZED (
        -- A session keeps its pile and its card, and nothing follows its end.
        SELECT id, min(seq) AS first_seq, max(seq) AS last_seq, array_agg(seq) AS seqs FROM (
            SELECT seq, id, card, first_value(card) OVER earlier AS first_card,
                bool_and(is_open) OVER earlier AS was_open
            FROM parsed WHERE whole
            WINDOW earlier AS (
                PARTITION BY id ORDER BY seq ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
            )
        ) steps
        WHERE (was_open AND card = first_card) IS NOT false
        GROUP BY id
    ), stored AS (
        INSERT INTO sessions AS known
        SELECT f.id, me, first_seq, last_seq, card, state, is_open, started_ms::bigint,
            (SELECT body FROM entries WHERE pile = me AND seq = f.last_seq)
        FROM fitting f JOIN parsed ON seq = last_seq
        ON CONFLICT (id) DO UPDATE SET last_seq = excluded.last_seq, state = excluded.state,
            is_open = excluded.is_open, body = excluded.body
        WHERE known.pile = me AND known.is_open AND known.card = excluded.card
        RETURNING last_seq, first_seq > head AND NOT is_open AS came_whole
    ), refused AS (
        INSERT INTO set_aside SELECT me, seq FROM (
            SELECT seq FROM parsed
            EXCEPT SELECT unnest(seqs) FROM fitting JOIN stored USING (last_seq)
        ) rest
    )
    SELECT array_agg(seq) INTO locking FROM parsed JOIN stored ON seq = last_seq
    WHERE locks AND (unusual OR NOT came_whole);
    RETURN locking;
EXCEPTION WHEN data_exception OR program_limit_exceeded THEN
    IF careful THEN
        RAISE;
    END IF;
    RETURN fleet_store_sessions(me, head, last, true);  -- slower, so only where a body needs it
END $$;

-- Raises a data_exception or program_limit_exceeded for an entry that cannot be used.
CREATE FUNCTION fleet_follow(me text, at_seq bigint, kind text, body text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    j jsonb := fleet_json(body);
BEGIN
    IF jsonb_typeof(j) IS DISTINCT FROM 'object' THEN
        RAISE data_exception;
    ELSIF kind = 'session' THEN
        j := fleet_plain(j);
        IF j @> '{"flags": ["debit_presumed"]}' THEN  -- a guess, which another ledger may correct
            j := j - 'debited';
        END IF;
        IF octet_length(j::text) > 4000 THEN  -- every pile would have to pull it
            RAISE program_limit_exceeded;
        END IF;
        PERFORM fleet_follow_running(j), fleet_follow_lock(me, at_seq, j);
    ELSIF kind = 'movement' THEN
        -- Where the desk knew the debt, a session of its own tells of the unlock.
        IF j @> '{"action": "unlock", "state": "done", "session": null}' THEN
            PERFORM fleet_release(
                me, at_seq, fleet_lock(j ->> 'card', j #> '{evidence,lock}', 'when'),
                NOT j @> '{"flags": ["presumed"]}'
            );
        ELSIF j @> '{"action": "refund", "state": "done"}' AND NOT j @> '{"flags": ["presumed"]}'
            AND j ->> 'id' IS NOT NULL AND octet_length(body) <= 64000
        THEN  -- to the session's pile it is the same as a refund in cash
            PERFORM fleet_publish('adjustments', me || '/' || (j ->> 'id'), (
                j - ARRAY['evidence', 'tac', 'balance_before']
                    || jsonb_build_object('shares', j #> '{evidence,shares}')
            )::text);
        END IF;
    ELSIF kind = 'rescued_tac' THEN
        PERFORM fleet_release(me, at_seq, fleet_lock(j ->> 'card', j, 'when'), false);
    ELSIF kind = 'adjustment' THEN
        IF octet_length(body) > 64000 THEN  -- room for MAX_SHARES
            RAISE program_limit_exceeded;
        END IF;
        PERFORM fleet_publish('adjustments', me || '/' || (j ->> 'id'), body)
        WHERE j ->> 'id' IS NOT NULL AND coalesce(j ->> 'state', 'done') = 'done';
    ELSIF kind = 'tariff_refused' THEN
        INSERT INTO alarms (pile, kind, seq, detail)
        VALUES (me, kind, at_seq, left(j ->> 'cause', 300)) ON CONFLICT DO NOTHING;
    ELSIF j ->> 'digest' = encode(sha256(convert_to(body::json ->> 'tariff', 'UTF8')), 'hex') THEN
        INSERT INTO tariffs VALUES (j ->> 'digest', body::json ->> 'tariff') ON CONFLICT DO NOTHING;
    ELSE
        RAISE data_exception;
    END IF;
END $$;

DROP TRIGGER entries_name_cards ON entries;
DROP FUNCTION fleet_name_cards, fleet_derive;

CREATE FUNCTION fleet_derive() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    me text := NEW.pile;
    locking bigint[] := fleet_store_sessions(me, NEW.after, NEW.last, false);
    e record;
BEGIN
    -- One pile at a time from here on, so that no two can deadlock.
    PERFORM FROM feeds WHERE name = 'debts' FOR UPDATE;
    FOR e IN
        SELECT seq, kind, body FROM entries
        WHERE pile = me AND seq > NEW.after AND seq <= NEW.last AND (
            seq = ANY (locking)
            OR kind IN ('tariff', 'tariff_refused', 'rescued_tac', 'movement', 'adjustment')
        )
        ORDER BY seq
    LOOP
        BEGIN
            PERFORM fleet_follow(me, e.seq, e.kind, e.body);
        EXCEPTION WHEN data_exception OR program_limit_exceeded THEN
            INSERT INTO set_aside VALUES (me, e.seq);
        END;
    END LOOP;
    PERFORM fleet_alarm(me, 'bad_entry', min(seq)) FROM set_aside
    WHERE pile = me AND seq > NEW.after HAVING count(*) > 0;

    PERFORM fleet_publish_counters(me, NEW.after, NEW.last);
    INSERT INTO card_names (name, card)
    SELECT DISTINCT name, card FROM entries, fleet_card_names(kind, body)
    WHERE pile = me AND seq > NEW.after AND seq <= NEW.last
        AND (kind = 'movement' OR (kind = 'session' AND strpos(body, '"state":"charging"') > 0))
        AND seq NOT IN (SELECT seq FROM set_aside WHERE pile = me AND seq > NEW.after)
    ON CONFLICT DO NOTHING;
    RETURN NULL;
END $$;

CREATE CONSTRAINT TRIGGER arrivals_derive AFTER INSERT ON arrivals DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION fleet_derive();

REVOKE ALL ON FUNCTION fleet_protocol, fleet_follow_running, fleet_publish_counters,
    fleet_store_sessions, fleet_follow, fleet_derive
FROM PUBLIC;

CREATE OR REPLACE FUNCTION fleet_hello() RETURNS jsonb LANGUAGE plpgsql
SECURITY DEFINER SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    me text := fleet_caller();
    speaks integer := fleet_protocol();
    head entries := (SELECT e FROM entries e WHERE pile = me ORDER BY seq DESC LIMIT 1);
    caught_up timestamptz;
BEGIN
    SET LOCAL synchronous_commit = off;  -- losing the time of a visit does no harm
    -- Protocol 1 cannot say that it has nothing to push. Two hellos in a row have to show it.
    UPDATE piles SET seen_at = now(), idle_at = now(), protocol = speaks,
        caught_up_at = greatest(caught_up_at, CASE speaks WHEN 1 THEN idle_at END)
    WHERE id = me RETURNING caught_up_at INTO caught_up;
    IF speaks < (SELECT protocol FROM feed_items WHERE feed = 'tariff' ORDER BY version DESC LIMIT 1)
    THEN
        PERFORM fleet_alarm(me, 'old_tariff', coalesce(head.seq, 0));
    ELSE
        UPDATE alarms SET cleared_at = now()
        WHERE pile = me AND kind = 'old_tariff' AND cleared_at IS NULL;
    END IF;
    RETURN jsonb_build_object(
        'fleet', (SELECT id FROM fleet),
        'pile', me,
        'seq', coalesce(head.seq, 0),
        'hash', coalesce(head.hash, repeat('0', 64)),
        'awaited', EXISTS (SELECT FROM arrivals WHERE at > coalesce(caught_up, '-infinity')),
        'versions', (
            SELECT jsonb_object_agg(name, (
                SELECT coalesce(max(version), 0) FROM feed_items
                WHERE feed = name AND protocol <= speaks
            )) FROM feeds
        ),
        'releases', (
            SELECT coalesce(jsonb_agg(told), '[]') FROM (
                SELECT s.id AS session, r.pile, e.kind, brief AS body
                FROM sessions s
                CROSS JOIN unnest(ARRAY['when', 'debit_when']) AS moment
                JOIN releases r
                    ON r.lock = fleet_lock(s.card, fleet_json(s.body) -> 'evidence', moment)
                JOIN entries e ON (e.pile, e.seq) = (r.pile, r.seq)
                CROSS JOIN jsonb_delete(fleet_json(e.body), 'usage', 'bill') AS brief
                WHERE s.pile = me AND s.is_open AND octet_length(brief::text) <= 16000
                LIMIT 1000
            ) told
        )
    );
END $$;

-- As before. With no entries, the pile says that it had nothing more at its last hello.
CREATE OR REPLACE FUNCTION fleet_push(
    after bigint, times bigint[], kinds text[], bodies text[], hashes text[]
) RETURNS bigint LANGUAGE plpgsql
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
    IF sound = 0 THEN
        SET LOCAL synchronous_commit = off;
        UPDATE piles SET caught_up_at = seen_at WHERE id = me;
        RETURN after;
    END IF;
    SELECT coalesce(min(n) - 1, sound) INTO sound
    FROM unnest(times, kinds, bodies, hashes, coalesce(head.hash, repeat('0', 64)) || hashes)
        WITH ORDINALITY AS e (at_ms, kind, body, hash, previous, n)
    WHERE n <= sound AND hash IS DISTINCT FROM encode(sha256(convert_to(
        concat_ws(E'\n', previous, me, after + n, at_ms, kind, body), 'UTF8'
    )), 'hex');
    IF sound < cardinality(hashes) THEN
        PERFORM fleet_alarm(me, 'broken_chain', after + sound + 1);
    END IF;
    UPDATE piles SET idle_at = NULL, may_recover = may_recover AND sound < cardinality(hashes)
    WHERE id = me;
    INSERT INTO entries
    SELECT me, after + n, at_ms, kind, body, hash
    FROM unnest(times, kinds, bodies, hashes) WITH ORDINALITY AS e (at_ms, kind, body, hash, n)
    WHERE n <= sound;
    INSERT INTO arrivals SELECT me, after, after + sound WHERE sound > 0;
    RETURN after + sound;
END $$;

CREATE OR REPLACE FUNCTION fleet_pull(which text, after bigint, most integer)
RETURNS TABLE (version bigint, key text, body text, removed boolean) LANGUAGE plpgsql STABLE
SECURITY DEFINER SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    speaks integer := fleet_protocol();
BEGIN
    PERFORM fleet_caller();
    RETURN QUERY SELECT f.version, f.key, f.body, f.removed FROM feed_items f
    WHERE f.feed = which AND f.version > after AND f.protocol <= speaks
    ORDER BY f.version LIMIT least(most, 10000);
END $$;

CREATE OR REPLACE FUNCTION fleet_report(last_seq bigint, last_hash text) RETURNS text
LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
DECLARE
    me text := fleet_caller();
    what text := CASE WHEN last_seq = 0 OR EXISTS (
        SELECT FROM entries WHERE pile = me AND seq = last_seq AND hash = last_hash
    ) THEN 'restored' ELSE 'rewritten' END;
BEGIN
    UPDATE piles SET idle_at = NULL WHERE id = me;  -- it cannot push, which is not being idle
    PERFORM fleet_alarm(me, what, last_seq);
    RETURN what;
END $$;

-- Fill the new feeds from what the centre already has.
SELECT fleet_publish_counters(pile, after, last) FROM arrivals;
SELECT fleet_follow_running(fleet_plain(s)) FROM sessions, fleet_json(body) AS s
WHERE is_open AND fleet_is_session(s) AND s ->> 'scheme' IN ('grey_lock', 'stored_value')
    AND octet_length(fleet_plain(s)::text) <= 4000;
