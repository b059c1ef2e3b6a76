-- The shop's tables, and its generated data: 4 tenants, 10,000 books and 200,000 reviews.

CREATE TABLE tenants (id integer PRIMARY KEY, name text NOT NULL);

CREATE TABLE subjects (word text PRIMARY KEY);

CREATE TABLE books (
    tenant integer NOT NULL REFERENCES tenants,
    id integer NOT NULL,
    title text NOT NULL,
    blurb text NOT NULL,
    cents integer NOT NULL,
    words tsvector GENERATED ALWAYS AS (
        setweight(to_tsvector('english', title), 'A') || to_tsvector('english', blurb)
    ) STORED,
    PRIMARY KEY (tenant, id)
);

CREATE TABLE reviews (
    id bigint GENERATED ALWAYS AS IDENTITY,
    tenant integer NOT NULL,
    book integer NOT NULL,
    stars integer NOT NULL CHECK (stars BETWEEN 1 AND 5),
    comment text NOT NULL
);

SELECT setseed(0.2010);

INSERT INTO tenants VALUES (1, 'Harbour Books'), (2, 'Hill Books'), (3, 'Market Books'), (4, 'Station Books');

INSERT INTO subjects SELECT regexp_split_to_table(
    'anchor apple archive autumn badger balloon barley beacon bicycle bridge candle canyon castle
     cedar chess circus clock cloud comet compass copper coral cotton crown desert diamond dragon
     eagle ember engine falcon feather ferry forest fossil fountain garden glacier granite harvest
     heron honey island ivory jungle kettle lantern lemon library lighthouse marble meadow mirror
     monsoon mountain museum needle oasis ocean orchard otter oyster palace paper pepper piano pilot
     planet prairie quarry railway raven ribbon river rocket saddle salt shadow silver sparrow spice
     storm summer sword temple thunder tiger timber tower tulip tunnel valley velvet violin volcano
     voyage walnut whale willow winter', '\s+');

CREATE FUNCTION pg_temp.some_of(words text[], count integer) RETURNS text LANGUAGE sql AS $$
    SELECT string_agg(words[1 + floor(random() * cardinality(words))::integer], ' ')
    FROM generate_series(1, count)
$$;

INSERT INTO books (tenant, id, title, blurb, cents)
SELECT tenants.id, book, initcap(pg_temp.some_of(words, 2)),
    'A story of ' || replace(pg_temp.some_of(words, 6), ' ', ', ') || '.', 499 + 100 * floor(random() * 30)
FROM tenants, generate_series(1, 2500) AS book, (SELECT array_agg(word) AS words FROM subjects) AS s
ORDER BY tenants.id, book;

-- Book n has about 1/n as many reviews as book 1.
INSERT INTO reviews (tenant, book, stars, comment)
SELECT 1 + review % 4, floor(2501 ^ random()), ceil(5 * sqrt(1 - random())),
    'I read it for the ' || words[1 + floor(random() * 100)::integer] || ', and stayed for the '
    || words[1 + floor(random() * 100)::integer] || '.'
FROM generate_series(1, 200000) AS review, (SELECT array_agg(word) AS words FROM subjects) AS s;

CREATE INDEX ON books USING gin (words);
-- Gives a book's newest reviews in order, and its rating without a visit to the table.
ALTER TABLE reviews ADD PRIMARY KEY (tenant, book, id) INCLUDE (stars);
ALTER TABLE reviews ADD FOREIGN KEY (tenant, book) REFERENCES books;
