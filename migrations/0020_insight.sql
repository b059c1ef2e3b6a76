-- Why gets miss, what keys there are, and where memory earns hits.

-- Memory sharing. A bucket that has neither borrowed nor lent has no row.
alter table clusters add column share_memory boolean not null default false;

create table bucket_loans (
    bucket_id bigint primary key references buckets on delete cascade,
    borrowed_mb bigint not null check (borrowed_mb >= 0),
    lent_mb bigint not null check (lent_mb >= 0)
);
