-- A bucket's second place, which gets every write and serves no read. Its namespace is the bucket's
-- XOR the salt, so a flush renews both.
create table bucket_mirrors (
    bucket_id bigint primary key references buckets on delete cascade,
    cluster_id bigint not null references clusters,
    copies integer not null,
    salt bigint not null
);

-- A bucket's link to the servers whose keys it adopts.
create table adoptions (
    bucket_id bigint primary key references buckets on delete cascade,
    state text not null default 'sharing',
    hashing text not null,
    prefix text not null,
    servers jsonb not null,
    keys bigint,
    bytes bigint,
    unknown_ttl_seconds integer not null default 3600,
    created_at timestamptz not null default now()
);

-- A copy of a bucket keeps its keys in the same slots: the tail of a long key is not stored, so
-- another slot could not be worked out for it.
alter table buckets add slot_seed bigint;

-- An operation on one bucket. It takes no turn among its cluster's.
alter table operations add bucket_order jsonb;
create index operations_of_bucket on operations (((bucket_order ->> 'bucket')::bigint))
    where state = 'running' and bucket_order is not null;
