-- The centre learns a card's numbers from the entries that piles of any release push.
-- The rules are those of billing/card_ids.py and billing/ledger/cards.py.
CREATE FUNCTION fleet_card_names(kind text, body text) RETURNS TABLE (name text, card text)
LANGUAGE sql IMMUTABLE AS $$
    SELECT name, card
    FROM (
        SELECT j ->> 'card' AS card, j #>> '{evidence,serial}' AS serial,
            j #>> '{evidence,uid}' AS uid
        FROM fleet_json(body) AS j
        WHERE j ->> 'scheme' IS DISTINCT FROM 'account'
            AND j ->> 'state' = CASE kind WHEN 'session' THEN 'charging' ELSE 'done' END
    ) told,
    unnest(ARRAY[
        card,
        coalesce(serial, right(card, 16)),
        CASE WHEN uid !~ '^(08.{6}|0*)$' THEN uid END
    ]) AS name
    WHERE name ~ '^[0-9A-F]{8,20}$' AND card ~ '^[0-9A-F]{8,20}$'
$$;

CREATE FUNCTION fleet_name_cards() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    -- In one order, so that two piles that name the same cards cannot deadlock.
    INSERT INTO card_names (name, card)
    SELECT DISTINCT name, card FROM added, fleet_card_names(kind, body)
    WHERE kind = 'movement' OR (kind = 'session' AND body LIKE '%"state":"charging"%')
    ORDER BY name, card
    ON CONFLICT DO NOTHING;
    RETURN NULL;
END $$;

CREATE TRIGGER entries_name_cards AFTER INSERT ON entries REFERENCING NEW TABLE AS added
    FOR EACH STATEMENT EXECUTE FUNCTION fleet_name_cards();

REVOKE ALL ON FUNCTION fleet_card_names, fleet_name_cards FROM PUBLIC;

INSERT INTO card_names (name, card)
SELECT DISTINCT name, card FROM entries, fleet_card_names(kind, body)
WHERE kind = 'movement' OR (kind = 'session' AND body LIKE '%"state":"charging"%');
