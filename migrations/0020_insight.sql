-- Why gets miss, what keys there are, and where memory earns hits.

-- A family's traffic in the `seconds` from `at`. `figures` are those of `FamilySums::to_stored`. The
-- family '' has the bucket's counted hits and misses. Rows outlive their bucket until they expire.
create table family_samples (
    bucket_id bigint not null,
    -- Whose the bucket was then, as a later tenant must not see these keys' shapes.
    tenant_id bigint not null,
    at timestamptz not null,
    seconds integer not null,
    family text not null,
    figures double precision[] not null
);
create index family_samples_of_bucket on family_samples (bucket_id, at);
create index family_samples_by_age on family_samples (seconds, at);

-- What each family held at the last sweep: its name, items, bytes and unread bytes.
create table family_memory (
    bucket_id bigint primary key references buckets on delete cascade,
    tenant_id bigint not null,
    swept_at timestamptz not null,
    families jsonb not null
);

-- The families that a bucket's owner has set.
create table family_patterns (
    bucket_id bigint primary key references buckets on delete cascade,
    patterns text[] not null
);

-- Memory sharing. A bucket that has neither borrowed nor lent has no row.
alter table clusters add column share_memory boolean not null default false;

create table bucket_loans (
    bucket_id bigint primary key references buckets on delete cascade,
    borrowed_mb bigint not null check (borrowed_mb >= 0),
    lent_mb bigint not null check (lent_mb >= 0)
);
