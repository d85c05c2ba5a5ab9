CREATE TABLE orders (
    number   bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    item     text NOT NULL,
    quantity integer NOT NULL
);

-- What `onceq send --postgres` has yet to hand to the node. The key is optional: it names the message.
CREATE TABLE outbox (
    position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    key      text NOT NULL DEFAULT gen_random_uuid(),
    body     text NOT NULL
);

-- The order and its message are committed together, or neither is.
CREATE FUNCTION announce_order() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO outbox (body) VALUES (row_to_json(NEW));
    NOTIFY outbox;
    RETURN NEW;
END $$;

CREATE TRIGGER announce AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION announce_order();
