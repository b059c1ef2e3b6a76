//! Nodes that come many at a time: from a list that is imported, or from a DNS name.

mod follow;
mod import;

use futures::{StreamExt, stream};
use memdeck_model::nodes::NewNode;

pub(crate) use self::follow::parse_followed_name;
use crate::{Control, Result, nodes::Newcomer};

/// With this many, 100 silent addresses take 10 s, and a full cluster's 500 take 40 s.
const PROBES_AT_ONCE: usize = 32;

/// The node that a rebalance's field, such as `add.3.address`, blames.
fn blamed(field: Option<&str>) -> Option<usize> {
    field?.strip_prefix("add.")?.split('.').next()?.parse().ok()
}

impl Control {
    /// Probes each node, and goes on past those that fail. Of two that are one server, the later fails.
    async fn examine_each(&self, new: Vec<NewNode>) -> Result<Vec<Result<Newcomer>>> {
        let probes =
            stream::iter(new).map(|node| async move { self.examine_newcomer(&node).await });
        let probed: Vec<Result<Newcomer>> = probes.buffered(PROBES_AT_ONCE).collect().await;
        let (mut places, mut passed, mut failed) = (Vec::new(), Vec::new(), Vec::new());
        for (place, outcome) in probed.into_iter().enumerate() {
            match outcome {
                Ok(newcomer) => {
                    places.push(place);
                    passed.push(newcomer);
                }
                Err(problem) => failed.push((place, Err(problem))),
            }
        }
        while let Err(problem) = self.check_distinct(&passed).await {
            let twin = blamed(problem.field.as_deref()).ok_or_else(|| problem.clone())?;
            passed.remove(twin);
            failed.push((places.remove(twin), Err(problem)));
        }
        let mut outcomes: Vec<(usize, Result<Newcomer>)> = failed;
        outcomes.extend(places.into_iter().zip(passed.into_iter().map(Ok)));
        outcomes.sort_by_key(|(place, _)| *place);
        Ok(outcomes.into_iter().map(|(_, outcome)| outcome).collect())
    }
}
