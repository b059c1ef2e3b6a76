//! One item: looking it up, reading its value, storing it and deleting it.

use memdeck_model::{
    format::plural,
    keys::{
        Encoding, Item, ItemChange, ItemValue, KeySpace, MAX_EDITED_BYTES, MAX_SHOWN_BYTES,
        key_text,
    },
    limits::MAX_TTL_SECONDS,
    names::NodeId,
    people::Permission,
    problem::{Problem, in_range},
};
use memdeck_node_io::{
    catalog::{Catalog, KeyOwner},
    pipeline::Pipelines,
};
use memdeck_protocol::{
    admin::browse::{self, NewItem, SeenItem},
    keys::{KeyPrefix, PLACEHOLDER_FLAGS, cas_for_client, slot},
    node::NodeOutcome,
};
use memdeck_store::Result;

use super::{
    ItemWriter, KeyHolder, KeyScope, KeyService, audit::ItemAction, parse_key, redaction,
    scan_problem, unavailable,
};
use crate::Actor;

/// Where a key is decided.
struct KeyLocation {
    node: NodeId,
    stored: Vec<u8>,
    /// None for an unmanaged key.
    epoch: Option<u32>,
}

fn missing(space: &KeyScope, key: &[u8]) -> Problem {
    Problem::not_found(format!("There is no key {} in {}.", key_text(key), space.title)).at("key")
}

fn changed(how: &str) -> Problem {
    Problem::conflict("version", format!("The item has {how} since you read it. Look it up again."))
}

fn unnameable_key() -> Problem {
    let message = "memcached's text commands cannot name a key that has a space or a control byte \
                   and more than 186 bytes.";
    Problem::invalid("key", message)
}

impl KeyService {
    /// None if there is no such item.
    pub async fn look_up_key(
        &self,
        actor: &Actor,
        space: &KeySpace,
        key: &str,
    ) -> Result<Option<Item>> {
        let space = self.space(actor, space, Permission::ViewBuckets).await?;
        let found = self.fetch(actor, &space, &parse_key("key", key, 1)?, false).await?;
        Ok(found.map(|(item, _)| item))
    }

    /// No value is given out unless the audit log has its reading.
    pub async fn read_value(
        &self,
        actor: &Actor,
        space: &KeySpace,
        key: &str,
    ) -> Result<ItemValue> {
        let space = self.space(actor, space, Permission::ManageBuckets).await?;
        let key = parse_key("key", key, 1)?;
        let (item, value) =
            self.fetch(actor, &space, &key, true).await?.ok_or_else(|| missing(&space, &key))?;
        let message = format!("Read the value of {} in {}.", item.key, space.title);
        self.audit(actor, space.entry("key.read", message)).await?;
        Ok(ItemValue::new(item, &value))
    }

    pub async fn write_item(
        &self,
        actor: &Actor,
        space: &KeySpace,
        change: ItemChange,
    ) -> Result<()> {
        let space = self.space(actor, space, Permission::ManageBuckets).await?;
        let key = parse_key("key", &change.key, 1)?;
        let value = (change.encoding.unwrap_or(Encoding::Text).decode(&change.value))
            .ok_or_else(|| Problem::invalid("value", "Write two hex digits for each byte."))?;
        if value.len() > MAX_EDITED_BYTES {
            return Err(Problem::invalid("value", "The console stores values of up to 32 KB."));
        }
        let ttl_seconds: i64 = change.ttl_seconds.unwrap_or(0);
        let mut item = NewItem {
            flags: in_range("flags", change.flags.unwrap_or(0), 0..=u32::MAX)?,
            ttl_seconds: in_range("ttl_seconds", ttl_seconds, 0..=MAX_TTL_SECONDS)?,
            cas: change.version.filter(|version| *version != 0),
            if_absent: change.if_absent.unwrap_or(false),
            value: &value,
        };
        let keeps_ttl: bool = change.keep_ttl.unwrap_or(false);
        if keeps_ttl && change.ttl_seconds.is_some() {
            return Err(Problem::invalid("keep_ttl", "Give a time to live or keep it, not both."));
        }
        if item.if_absent && (keeps_ttl || item.cas.is_some()) {
            let message = "A key that is absent has no version, and no time to live to keep.";
            return Err(Problem::invalid("if_absent", message));
        }
        browse::write_delete(&key, &mut Vec::new()).ok_or_else(unnameable_key)?;
        let (catalog, KeyLocation { node, .. }) = self.locate(&space, &key).await?;
        let size: String = plural(value.len(), "byte");
        let object = format!("{size} as {} in {}", key_text(&key), space.title);
        let store = async {
            // Read last, so that no wait for the audit log lengthens the item's life.
            if keeps_ttl {
                let (now, _) =
                    (self.fetch(actor, &space, &key, false).await?).ok_or_else(|| {
                        item.cas.map_or_else(|| missing(&space, &key), |_| changed("gone"))
                    })?;
                let left = |seconds: u64| seconds.clamp(1, MAX_TTL_SECONDS.into()) as u32;
                item.ttl_seconds = now.ttl_seconds.map_or(0, left);
                item.cas = item.cas.or((now.version != 0).then_some(now.version));
            }
            let mut command: Vec<u8> = Vec::new();
            let now = chrono::Utc::now().timestamp().unsigned_abs();
            browse::write_store(&key, &item, now, &mut command).ok_or_else(unnameable_key)?;
            match ItemWriter::open(self, &catalog, &space, node)?.send_one(&command).await? {
                NodeOutcome::Done => Ok(()),
                _ if item.if_absent => {
                    let message =
                        "An item has been stored with this key meanwhile. Look it up again.";
                    Err(Problem::conflict("if_absent", message))
                }
                NodeOutcome::NotFound => Err(changed("gone")),
                _ => Err(changed("changed")),
            }
        };
        let action = ItemAction { kind: "key.stored", verb: ("store", "Stored"), object };
        self.audited(actor, &space, action, store).await
    }

    pub async fn delete_item(&self, actor: &Actor, space: &KeySpace, key: &str) -> Result<()> {
        let space = self.space(actor, space, Permission::ManageBuckets).await?;
        let (key, mut command) = (parse_key("key", key, 1)?, Vec::new());
        browse::write_delete(&key, &mut command).ok_or_else(unnameable_key)?;
        let (catalog, KeyLocation { node, .. }) = self.locate(&space, &key).await?;
        let delete = async {
            match ItemWriter::open(self, &catalog, &space, node)?.send_one(&command).await? {
                NodeOutcome::Done => Ok(()),
                _ => Err(missing(&space, &key)),
            }
        };
        let object = format!("{} from {}", key_text(&key), space.title);
        let action = ItemAction { kind: "key.deleted", verb: ("delete", "Deleted"), object };
        self.audited(actor, &space, action, delete).await
    }

    async fn locate(&self, space: &KeyScope, key: &[u8]) -> Result<(Catalog, KeyLocation)> {
        let catalog = self.catalogs.load(space.cluster).await?;
        let refuse = |message: &str| Err(Problem::invalid("key", message));
        let location: KeyLocation = match space.holder {
            KeyHolder::Cluster => return refuse("Look for an unmanaged key on its node."),
            KeyHolder::Node(node) => match catalog.owner(node, key) {
                KeyOwner::Unmanaged => KeyLocation { node, stored: key.to_vec(), epoch: None },
                _ => return refuse("That key is Memdeck's own. Look for it in its bucket."),
            },
            KeyHolder::Bucket(bucket) => {
                let (namespace, slot) =
                    (self.namespace_of(bucket)?, slot(self.route_of(bucket)?.slot_seed(), key));
                let replica = catalog.run_of(namespace, slot).and_then(|run| run.replicas.first());
                let replica = replica
                    .ok_or_else(|| unavailable("No node holds that key's slot. Add a node."))?;
                let mut stored: Vec<u8> = Vec::new();
                KeyPrefix { namespace, slot, epoch: replica.epoch }.write_key(key, &mut stored);
                KeyLocation { node: replica.node, stored, epoch: Some(replica.epoch) }
            }
        };
        Ok((catalog, location))
    }

    async fn fetch(
        &self,
        actor: &Actor,
        space: &KeyScope,
        key: &[u8],
        with_value: bool,
    ) -> Result<Option<(Item, Vec<u8>)>> {
        let (catalog, location) = self.locate(space, key).await?;
        let mut pipelines = Pipelines::new(&catalog, &self.catalogs.meters);
        let redact = |problem: Problem| redaction::problem(actor, problem);
        let mut seen = peek(&catalog, &mut pipelines, &location, false).await.map_err(redact)?;
        if let Some(item) = seen.as_ref().filter(|_| with_value) {
            if item.value_bytes > MAX_SHOWN_BYTES {
                let message = format!(
                    "The value has {} bytes. The console shows up to 1 MB.",
                    item.value_bytes
                );
                return Err(Problem::conflict("key", message));
            }
            seen = peek(&catalog, &mut pipelines, &location, true).await.map_err(redact)?;
        }
        let KeyLocation { node, epoch, .. } = location;
        let Some(seen) = seen.filter(|item| epoch.is_none() || item.flags != PLACEHOLDER_FLAGS)
        else {
            return Ok(None);
        };
        let SeenItem { value_bytes, ttl_seconds, flags, cas, idle_seconds, value, .. } = seen;
        let version = epoch.map_or(cas, |epoch| cas_for_client(cas, epoch));
        let (key, node_name) =
            (key_text(key), redaction::node_name(actor, node, catalog.name(node)));
        let item =
            Item { key, node, node_name, value_bytes, ttl_seconds, flags, version, idle_seconds };
        Ok(Some((item, value)))
    }
}

async fn peek(
    catalog: &Catalog,
    pipelines: &mut Pipelines<'_>,
    KeyLocation { node, stored, .. }: &KeyLocation,
    with_value: bool,
) -> Result<Option<SeenItem>> {
    let (mut command, mut seen, mut refused): (Vec<u8>, Option<SeenItem>, bool) =
        Default::default();
    browse::write_peek(stored, with_value, &mut command).ok_or_else(unnameable_key)?;
    let asked = pipelines.exchange(*node, &command, 1, |_, reply, counts| match reply.outcome {
        NodeOutcome::Done => (counts.hits, seen) = (1, Some(SeenItem::read(reply))),
        NodeOutcome::NotFound => counts.misses = 1,
        _ => refused = true,
    });
    asked.await.map_err(|error| scan_problem(catalog, &error))?;
    if refused {
        let name: &str = catalog.name(*node);
        return Err(unavailable(redaction::about_node(name, "refused the look-up.")));
    }
    if let Some(item) = seen.as_ref().filter(|item| item.won_recache) {
        command.clear();
        browse::write_give_back(stored, item.cas, &mut command);
        let given = pipelines.exchange(*node, &command, 1, |_, _, _| ());
        given.await.map_err(|error| scan_problem(catalog, &error))?;
    }
    Ok(seen)
}
