-- A bucket's evictions by the nodes' own LRU, and the nodes that were removed.

-- In a row of kind 0, a zero says that these were being counted, which earlier history cannot.
alter table samples_by_second add node_evictions bigint;
alter table samples_by_minute add node_evictions bigint;
alter table samples_by_hour add node_evictions bigint;
alter table bucket_usage add node_evictions bigint not null default 0;

-- Samples outlive their node. This says whose they were.
create table removed_nodes (
    id bigint primary key,
    cluster_id bigint not null references clusters on delete cascade,
    address text not null,
    name text not null,
    color integer not null,
    removed_at timestamptz not null default now()
);
create index removed_nodes_address on removed_nodes (address);
create index removed_nodes_of_cluster on removed_nodes (cluster_id, removed_at);

-- The ids with one address have one history.
create view node_addresses as
select id, address from nodes union all select id, address from removed_nodes;

-- Earlier removals are known from the log: "Removed the node NAME (ADDRESS)." or "… ADDRESS."
insert into removed_nodes
select subject::bigint, clusters.id, coalesce(titled[2], title), coalesce(titled[1], title), 0, at
from events join clusters on clusters.name = cluster,
     substring(message from '^Removed the node (.+)\.$') as title,
     regexp_match(title, '^(.+) \(([^()]+)\)$') as titled
where kind = 'node.removed' and subject ~ '^[0-9]{1,18}$' and title is not null
on conflict do nothing;
