//! Follows a node's slab classes from sweep to sweep, and has it give free pages back to its pool.

use std::time::Duration;

use memdeck_model::{MB, names::NodeId};
use memdeck_node_io::{
    admin::{AdminConnection, NODE_WAIT, NodeError, within},
    catalog::Catalog,
};
use memdeck_planner::{forecast::slabs::SlabLayout, sharing::pages::page_to_free};
use tokio::time::{Instant, sleep};

/// The longest that one sweep moves a node's pages. Each takes a few milliseconds.
const MOVE_TIME: Duration = Duration::from_secs(5);
const MOVE_PAUSE: Duration = Duration::from_millis(1);
/// What is remembered of a class's growth after each sweep.
const GROWTH_DECAY: f64 = 0.7;

/// Why a node's slab classes cannot be counted on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum SlabTrouble {
    Silent,
    /// The reason, after the node's name.
    Unfit(&'static str),
}

const UNTOLD: SlabTrouble = SlabTrouble::Unfit("does not tell how it divides its memory");

impl From<NodeError> for SlabTrouble {
    fn from(error: NodeError) -> Self {
        if matches!(error, NodeError::Refused) { UNTOLD } else { Self::Silent }
    }
}

pub(super) struct NodeSlabs {
    pub layout: SlabLayout,
    /// By class, in pages: the most that it has lately grown between two sweeps.
    growth: Vec<f64>,
}

async fn connect(catalog: &Catalog, node: NodeId) -> Result<AdminConnection, SlabTrouble> {
    Ok(catalog.connect(node).await.map_err(|_| SlabTrouble::Silent)?.0)
}

/// Also whether the node is moving a page.
async fn read(admin: &mut AdminConnection) -> Result<(SlabLayout, bool), SlabTrouble> {
    let figures = within(NODE_WAIT, admin.slab_figures()).await?;
    let is_moving: bool = figures.get("slab_reassign_running").is_some_and(|it| *it != 0.0);
    match SlabLayout::of(&figures).ok_or(UNTOLD)? {
        layout if layout.has_flash() => Err(SlabTrouble::Unfit("keeps values on flash")),
        layout => Ok((layout, is_moving)),
    }
}

/// Classes count from 1, and 0 is the pool.
async fn reassign(admin: &mut AdminConnection, from: usize, to: usize) -> Result<(), SlabTrouble> {
    let command: String = format!("slabs reassign {from} {to}\r\n");
    let reply: &[u8] = within(NODE_WAIT, admin.ask(&command)).await?;
    match ["OK", "BUSY", "SAME", "NOSPARE"].iter().any(|word| reply.starts_with(word.as_bytes())) {
        true => Ok(()),
        false => Err(SlabTrouble::Unfit("refuses to move slab pages")),
    }
}

impl NodeSlabs {
    pub async fn examine(catalog: &Catalog, node: NodeId) -> Result<Self, SlabTrouble> {
        let mut admin: AdminConnection = connect(catalog, node).await?;
        let (layout, _) = read(&mut admin).await?;
        // This moves nothing, and shows whether the node knows the command.
        reassign(&mut admin, 1, 1).await?;
        Ok(Self { layout, growth: Vec::new() })
    }

    /// Call before a sweep deletes.
    pub async fn measure(&mut self, catalog: &Catalog, node: NodeId) -> Result<(), SlabTrouble> {
        let (layout, _) = read(&mut connect(catalog, node).await?).await?;
        let (before, after) = (self.layout.class_pages(), layout.class_pages());
        self.growth.resize(after.len(), 0.0);
        for (growth, (before, after)) in self.growth.iter_mut().zip(before.iter().zip(after)) {
            *growth = (*growth * GROWTH_DECAY).max(after.used - before.used);
        }
        self.layout = layout;
        Ok(())
    }

    /// Call after a sweep has deleted. It brings the pool up to `wanted` bytes, as far as free
    /// chunks allow.
    pub async fn free_pages(
        &mut self,
        catalog: &Catalog,
        node: NodeId,
        wanted: f64,
    ) -> Result<(), SlabTrouble> {
        let mut admin: AdminConnection = connect(catalog, node).await?;
        let deadline: Instant = Instant::now() + MOVE_TIME;
        while Instant::now() < deadline {
            let is_moving: bool;
            (self.layout, is_moving) = read(&mut admin).await?;
            let (classes, pool) = (self.layout.class_pages(), self.layout.pool_pages());
            match page_to_free(&classes, &self.growth, pool, wanted / MB as f64) {
                None => break,
                Some(_) if is_moving => sleep(MOVE_PAUSE).await,
                Some(class) => {
                    reassign(&mut admin, class + 1, 0).await?;
                    // The node says that it is moving only once its mover has woken.
                    sleep(MOVE_PAUSE).await;
                }
            }
        }
        Ok(())
    }
}
