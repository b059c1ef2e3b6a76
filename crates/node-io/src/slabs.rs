//! A node's slab classes, from `stats slabs` and `stats items`.

use std::{collections::BTreeMap, time::Duration};

use memdeck_model::{
    routing::NodeEndpoint,
    slabs::{NodeMemory, SlabClass},
};

use crate::admin::{AdminConnection, NodeError, within};

const WAIT: Duration = Duration::from_secs(1);

type SlabStats = BTreeMap<String, u64>;

/// Asks the node now.
pub async fn read(endpoint: &NodeEndpoint) -> Result<NodeMemory, NodeError> {
    let mut classes: BTreeMap<u32, SlabStats> = BTreeMap::new();
    let questions = async {
        let mut admin = AdminConnection::connect(endpoint, WAIT).await?;
        for command in [b"stats slabs\r\n", b"stats items\r\n"] {
            let take = |name: &[u8], value: &[u8]| {
                if let Some((class, name, value)) = parse(name, value) {
                    classes.entry(class).or_default().insert(name.to_owned(), value);
                }
            };
            admin.each_stat(command, take).await?;
        }
        Ok(())
    };
    within(WAIT, questions).await?;
    Ok(NodeMemory {
        classes: classes.iter().filter_map(|(id, figures)| describe(*id, figures)).collect(),
    })
}

/// `5:chunk_size` and `items:5:age` are both of class 5.
fn parse<'a>(name: &'a [u8], value: &[u8]) -> Option<(u32, &'a str, u64)> {
    let (class, name) = str::from_utf8(name).ok()?.trim_start_matches("items:").split_once(':')?;
    Some((class.parse().ok()?, name, str::from_utf8(value).ok()?.parse().ok()?))
}

fn describe(id: u32, figures: &SlabStats) -> Option<SlabClass> {
    let figure = |name: &str| figures.get(name).copied();
    let chunk_bytes = figure("chunk_size")?;
    let bytes = |chunks: &str| Some(figure(chunks)?.saturating_mul(chunk_bytes));
    let (allocated_bytes, used) = (bytes("total_chunks")?, bytes("used_chunks")?);
    // `stats items` leaves out a class that holds nothing.
    let item_bytes = figure("mem_requested").or((used == 0).then_some(0));
    Some(SlabClass {
        id,
        chunk_bytes,
        allocated_bytes,
        items: figure("number").unwrap_or(0),
        item_bytes,
        wasted_bytes: item_bytes.map(|needed| used.saturating_sub(needed)),
        free_bytes: allocated_bytes.saturating_sub(used),
        evictions: figure("evicted"),
        evictions_never_read: figure("evicted_unfetched"),
        age_seconds: figure("age"),
        evicted_age_seconds: figure("evicted_time").filter(|_| figure("evicted") > Some(0)),
    })
}
