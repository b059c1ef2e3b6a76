-- Which clusters and buckets each snapshot changed, so that only those are read for the next.
--
-- Triggers add the rows, so no statement can forget to. They have no version until a change that
-- counts one more snapshot sees them. It also adds a row of the kind 'version', whose id is random.
create table routing_changes (
    version bigint,
    kind text not null check (kind in ('cluster', 'bucket', 'version')),
    id bigint not null
);
create index routing_changes_version on routing_changes (version);

-- Its arguments are the kind, the path to the id within the row, and the columns that no snapshot has.
create function note_routing_change() returns trigger language plpgsql set search_path from current as $$
declare
    old_row jsonb := to_jsonb(old) - tg_argv[2]::text[];
    new_row jsonb := to_jsonb(new) - tg_argv[2]::text[];
begin
    if old_row is distinct from new_row then
        insert into routing_changes (kind, id)
        select distinct tg_argv[0], subject::bigint
        from (values (old_row #>> tg_argv[1]::text[]), (new_row #>> tg_argv[1]::text[])) as found (subject)
        where subject is not null;
    end if;
    return null;
end
$$;

create trigger routing_change after insert or update or delete on clusters
    for each row execute function note_routing_change('cluster', '{id}', '{followed_addresses,follow_problem}');
create trigger routing_change after insert or update or delete on nodes
    for each row execute function note_routing_change('cluster', '{cluster_id}', '{facts,settings,problem,flushes,flushed_until}');
create trigger routing_change after insert or update or delete on slot_maps
    for each row execute function note_routing_change('cluster', '{cluster_id}', '{}');
create trigger routing_change after insert or update or delete on buckets
    for each row execute function note_routing_change('bucket', '{id}', '{}');
create trigger routing_change after insert or update or delete on bucket_mirrors
    for each row execute function note_routing_change('bucket', '{bucket_id}', '{}');
create trigger routing_change after insert or update or delete on adoptions
    for each row execute function note_routing_change('bucket', '{bucket_id}', '{}');
-- A bucket is suspended while a copy fills it.
create trigger routing_change after insert or update of state, phase, bucket_order or delete on operations
    for each row execute function note_routing_change('bucket', '{bucket_order,new_bucket,0}', '{}');
