-- It has no unique key, so an order that was applied twice would show.
CREATE TABLE sales (
    shop     text NOT NULL,
    number   bigint NOT NULL,
    item     text NOT NULL,
    quantity integer NOT NULL
);
