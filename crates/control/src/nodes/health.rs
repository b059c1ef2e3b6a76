//! The health worker: compares what the collector saw with what is stored, and acts on it.

use std::sync::Arc;

use memdeck_model::{MB, events::Severity, nodes::NodeState};
use sqlx::types::Json;

use super::{NodeRow, find};
use crate::{
    Actor, Control, Result,
    analytics::{Answer, Sighting},
    routing,
    store::OrProblem,
};

/// A node is down after this many readings in a row have failed, each within a second.
const FAILURES_TO_DOWN: u32 = 3;

impl Control {
    /// A worker's step.
    pub(crate) async fn check_health(&self) -> Result<()> {
        let nodes = super::all(&mut *self.0.pool.acquire().await.or_problem()?).await?;
        for node in nodes {
            match self.0.collector.sighting(node.id) {
                Some(Sighting { failures: 0, answer: Some(answer), .. }) => {
                    self.note_answer(&node, answer).await?
                }
                Some(Sighting { failures: FAILURES_TO_DOWN.., problem, .. })
                    if node.state != NodeState::Down =>
                {
                    self.mark_down(&node, problem).await?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn mark_down(&self, node: &NodeRow, mut problem: String) -> Result<()> {
        if node.sealed_login.is_some() && node.endpoint(&self.0.vault).login.is_none() {
            problem = "Its login was encrypted with another key file. Restore that file, or add the node again.".to_owned();
        }
        let mut change = self.change(&Actor::WORKER).await?;
        let node = find(change.db(), node.id).await?;
        sqlx::query("update nodes set state = 'down', problem = $2 where id = $1")
            .bind(node.id.0)
            .bind(&problem)
            .execute(change.db())
            .await
            .or_problem()?;
        let entry = node.entry("node.down", format!("The node {} is down. {problem}", node.name));
        change.log(entry.severity(Severity::Error)).await?;
        change.commit().await
    }

    async fn note_answer(&self, node: &NodeRow, answer: Answer) -> Result<()> {
        let Answer { reading, settings } = answer;
        let (incarnation, mut facts) = (reading.incarnation(), reading.lasting_facts());
        let returned = node.state == NodeState::Down;
        let restarted = incarnation != node.incarnation;
        if !returned && !restarted && facts == node.facts {
            return Ok(());
        }
        let mut change = self.change(&Actor::WORKER).await?;
        let node = find(change.db(), node.id).await?;
        if restarted {
            let mut message = format!("The node {} restarted.", node.name);
            if let Some(limit) = node.memory_limit_mb.map(|limit| limit as u64) {
                message += &match self.set_memory_limit(&node, limit).await {
                    Ok(()) => {
                        facts.limit_bytes = Some(limit * MB);
                        format!(" Its memory limit was set to {limit} MB again.")
                    }
                    Err(error) => {
                        format!(" Its memory limit of {limit} MB could not be set again. {error}")
                    }
                };
            }
            change.log(node.entry("node.restarted", message).severity(Severity::Warning)).await?;
        }
        sqlx::query(
            "update nodes set state = 'active', problem = null, incarnation = $2, facts = $3, settings = $4 where id = $1",
        )
        .bind(node.id.0)
        .bind(incarnation)
        .bind(Json(facts))
        .bind(Arc::as_ref(&settings).as_ref().map(Json))
        .execute(change.db())
        .await
        .or_problem()?;
        if returned {
            change
                .log(node.entry("node.up", format!("The node {} is up again.", node.name)))
                .await?;
        }
        if !returned && !restarted {
            return change.commit().await;
        }
        routing::renew_epochs(change.db(), node.cluster_id, node.id).await?;
        change.publish().await.map(drop)
    }
}
