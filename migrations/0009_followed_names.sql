-- A cluster can keep the addresses of a DNS name as its nodes.

alter table clusters
    add column follows text,
    -- Only the nodes at these addresses leave when the name no longer gives them.
    add column followed_addresses text[] not null default '{}',
    add column follow_problem text;
