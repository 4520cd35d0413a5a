-- A pile with a site follows small feeds in place of those that grow with the fleet, and asks
-- about any other card with fleet_card. The two rules of 0004 still hold.
--
--   debts@SITE         the debts of the piles that are at the site now
--   counters@SITE      the Mifare counters that the site's piles and desks have raised
--   adjustments@PILE   what desks have done about that pile's sessions
--   adjustments@       the same, for a session that had not reached the centre
--
-- The first is a selection from `debts`. The others are copies, with the versions of the originals.

ALTER TABLE piles ADD site text CHECK (length(site) BETWEEN 1 AND 40);

-- For debts only. `born` is the version at which one first went out, or 1 if that is not known.
ALTER TABLE feed_items ADD site text, ADD born bigint NOT NULL DEFAULT 1;
CREATE INDEX debts_by_site ON feed_items (site, version) WHERE site IS NOT NULL;

-- A debt leaves the feed when it is withdrawn. Only a pile that may hold it is told, from here,
-- however long it has been away and whatever its release.
CREATE TABLE withdrawn_debts (
    version bigint PRIMARY KEY,
    born bigint NOT NULL,
    site text,
    key text NOT NULL,
    body text NOT NULL
);
CREATE INDEX withdrawn_by_site ON withdrawn_debts (site, version) WHERE site IS NOT NULL;

WITH gone AS (DELETE FROM feed_items WHERE feed = 'debts' AND removed RETURNING *)
INSERT INTO withdrawn_debts SELECT version, born, site, key, body FROM gone;

CREATE OR REPLACE FUNCTION fleet_next_version(which text) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM feeds WHERE name = which FOR UPDATE;
    RETURN greatest(
        (SELECT version + 1 FROM feed_items WHERE feed = which ORDER BY version DESC LIMIT 1),
        (SELECT max(version) + 1 FROM withdrawn_debts WHERE which = 'debts'),
        (extract(epoch FROM clock_timestamp()) * 1000000)::bigint
    );
END $$;

CREATE OR REPLACE FUNCTION fleet_publish(which text, item text, content text) RETURNS void
LANGUAGE sql AS $$
    INSERT INTO feed_items (feed, key, version, born, body, site)
    SELECT which, item, next, next, content, CASE which
        WHEN 'debts' THEN (SELECT site FROM piles WHERE id = content::jsonb ->> 'pile') END
    FROM fleet_next_version(which) AS next
    ON CONFLICT (feed, key) DO UPDATE SET version = excluded.version, body = excluded.body
$$;

CREATE OR REPLACE FUNCTION fleet_withdraw_debt(held text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    next_version bigint := fleet_next_version('debts');
BEGIN
    WITH gone AS (DELETE FROM feed_items WHERE feed = 'debts' AND key = held RETURNING *)
    INSERT INTO withdrawn_debts
    SELECT next_version, born, site, key, fleet_only(body::jsonb, 'id', 'card') FROM gone;
END $$;

-- The small feeds that an adjustment belongs in. A share may also name a desk's movement.
CREATE FUNCTION fleet_adjusted(content text) RETURNS SETOF text LANGUAGE sql STABLE AS $$
    SELECT DISTINCT 'adjustments@' || coalesce(pile, '')
    FROM jsonb_path_query(fleet_json(content), '$.shares[*].record') AS record
    LEFT JOIN LATERAL (SELECT pile FROM sessions WHERE id = record #>> '{}' LIMIT 1) known ON true
    WHERE pile IS NOT NULL OR record #>> '{}' LIKE 'S%'
$$;

INSERT INTO feed_items (feed, key, version, body)
SELECT small, key, version, body FROM feed_items, fleet_adjusted(body) AS small
WHERE feed = 'adjustments';

CREATE FUNCTION fleet_copy_item() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO feed_items (feed, key, version, body)
    SELECT small, NEW.key, NEW.version, NEW.body FROM (
        SELECT fleet_adjusted(NEW.body) WHERE NEW.feed = 'adjustments'
        UNION ALL
        SELECT 'counters@' || site FROM piles
        WHERE NEW.feed = 'counters' AND role = session_user AND site IS NOT NULL
    ) AS feeds (small)
    ON CONFLICT (feed, key) DO UPDATE SET version = excluded.version, body = excluded.body;
    RETURN NULL;
END $$;

CREATE TRIGGER feed_items_copy AFTER INSERT OR UPDATE ON feed_items FOR EACH ROW
    WHEN (NEW.feed IN ('adjustments', 'counters')) EXECUTE FUNCTION fleet_copy_item();

-- A pile's open debts go with it: its old site drops them, and its new one takes them.
CREATE FUNCTION fleet_move_debts() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    held text;
    debt text;
BEGIN
    FOR held IN
        SELECT fleet_lock(card, fleet_json(body) -> 'evidence', 'when') FROM sessions
        WHERE pile = NEW.id AND is_open
    LOOP
        PERFORM FROM feeds WHERE name = 'debts' FOR UPDATE;
        debt := (SELECT body FROM feed_items WHERE feed = 'debts' AND key = held);
        IF debt::jsonb ->> 'pile' = NEW.id THEN
            PERFORM fleet_withdraw_debt(held);
            PERFORM fleet_publish('debts', held, debt);
        END IF;
    END LOOP;
    RETURN NULL;
END $$;

CREATE CONSTRAINT TRIGGER piles_move AFTER UPDATE OF site ON piles DEFERRABLE INITIALLY DEFERRED
    FOR EACH ROW WHEN (OLD.site IS DISTINCT FROM NEW.site) EXECUTE FUNCTION fleet_move_debts();

REVOKE ALL ON FUNCTION fleet_adjusted, fleet_copy_item, fleet_move_debts FROM PUBLIC;

-- A pile says where it is, when its hello shows that the centre has it elsewhere.
CREATE FUNCTION fleet_site(place text) RETURNS void LANGUAGE plpgsql
SECURITY DEFINER SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    me text := fleet_caller();
BEGIN
    UPDATE piles SET site = place WHERE id = me;
END $$;

-- What the feeds of the whole fleet say of one card. A debt's key begins with the card and a slash.
CREATE FUNCTION fleet_card(card text) RETURNS TABLE (feed text, body text) LANGUAGE plpgsql STABLE
SECURITY DEFINER SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    PERFORM fleet_caller();
    RETURN QUERY SELECT f.feed, f.body FROM feed_items f
    WHERE f.feed = 'debts' AND f.key > card || '/' AND f.key < card || '0'
    ORDER BY f.key DESC LIMIT 100;
    RETURN QUERY SELECT f.feed, f.body FROM feed_items f
    WHERE f.feed IN ('counters', 'locks') AND f.key = card AND NOT f.removed;
END $$;

-- As before, with the pile's site and its small feeds. Most feeds are small, so the planner would
-- read a large one whole to find its last version, if it were allowed max() or a sort.
CREATE OR REPLACE FUNCTION fleet_hello() RETURNS jsonb LANGUAGE plpgsql
SECURITY DEFINER SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off
SET enable_sort = off AS $$
DECLARE
    me text := fleet_caller();
    speaks integer := fleet_protocol();
    head entries := (SELECT e FROM entries e WHERE pile = me ORDER BY seq DESC LIMIT 1);
    caught_up timestamptz;
    place text;
BEGIN
    SET LOCAL synchronous_commit = off;  -- losing the time of a visit does no harm
    PERFORM set_config('chargecard.round', '', false);  -- see fleet_pull
    -- Protocol 1 cannot say that it has nothing to push. Two hellos in a row have to show it.
    UPDATE piles SET seen_at = now(), idle_at = now(), protocol = speaks,
        caught_up_at = greatest(caught_up_at, CASE speaks WHEN 1 THEN idle_at END)
    WHERE id = me RETURNING caught_up_at, site INTO caught_up, place;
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
        'site', place,
        'seq', coalesce(head.seq, 0),
        'hash', coalesce(head.hash, repeat('0', 64)),
        'awaited', EXISTS (SELECT FROM arrivals WHERE at > coalesce(caught_up, '-infinity')),
        'versions', (
            SELECT jsonb_object_agg(name, greatest(
                0,
                (
                    SELECT version FROM feed_items WHERE feed = name AND protocol <= speaks
                    ORDER BY version DESC LIMIT 1
                ),
                CASE name
                    WHEN 'debts' THEN (SELECT max(version) FROM withdrawn_debts)
                    WHEN 'debts@' || place THEN greatest(
                        (SELECT max(version) FROM feed_items WHERE site = place),
                        (SELECT max(version) FROM withdrawn_debts WHERE site = place)
                    )
                END
            )) FROM (
                SELECT name FROM feeds
                UNION ALL
                SELECT unnest(ARRAY[
                    'debts@' || place, 'counters@' || place, 'adjustments@' || me, 'adjustments@'
                ]) WHERE place IS NOT NULL
            ) AS names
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

-- A pile may hold a withdrawn debt only if it had passed `born` when this round began, or if the
-- debt was still open then, and so may have been in an earlier page. The connection remembers that
-- beginning. With `after` alone, each page would bring the withdrawals of debts that it skipped.
CREATE OR REPLACE FUNCTION fleet_pull(which text, after bigint, most integer)
RETURNS TABLE (version bigint, key text, body text, removed boolean) LANGUAGE plpgsql STABLE
SECURITY DEFINER SET search_path = public, pg_temp SET enable_seqscan = off SET jit = off
SET enable_sort = off AS $$
#variable_conflict use_column
DECLARE
    speaks integer := fleet_protocol();
    place text := substring(which FROM '^debts@(.*)');
    -- The pile's position, and the latest withdrawal, at its first pull since its hello.
    round bigint[] := nullif(current_setting('chargecard.round', true), '');
    after_withdrawal bigint;
BEGIN
    PERFORM fleet_caller();
    most := least(most, 10000);
    IF which <> 'debts' AND place IS NULL THEN
        RETURN QUERY SELECT version, key, body, removed FROM feed_items
        WHERE feed = which AND version > after AND protocol <= speaks ORDER BY version LIMIT most;
        RETURN;
    END IF;
    IF round IS NULL OR after < round[1] THEN
        round := ARRAY[after, (SELECT coalesce(max(version), 0) FROM withdrawn_debts)];
        PERFORM set_config('chargecard.round', round::text, false);
    END IF;
    -- A pile that began with nothing need not have the past searched.
    after_withdrawal := CASE round[1] WHEN 0 THEN greatest(after, round[2]) ELSE after END;
    -- It is planned with its values, so that a site's pile reads only that site's rows.
    RETURN QUERY EXECUTE format('
        (SELECT version, key, body, false FROM feed_items WHERE %s AND version > $2
        ORDER BY version LIMIT $3)
        UNION ALL
        (SELECT version, key COLLATE "C", body, true FROM withdrawn_debts
        WHERE ($1 IS NULL OR site = $1) AND version > $4
            AND (born <= $5[1] OR version > $5[2] AND born <= $2)
        ORDER BY version LIMIT $3)
        ORDER BY version LIMIT $3',
        CASE WHEN place IS NULL THEN 'feed = ''debts''' ELSE 'site = $1' END
    ) USING place, after, most, after_withdrawal, round;
END $$;
