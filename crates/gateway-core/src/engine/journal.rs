//! The commands that bring a new engine to where one stood that has panicked.

use crate::{messages::EngineCommand, routing::Routes};

/// More than an engine itself keeps of snapshots that were never released.
const MAX_SWAPS: usize = 16;

#[derive(Default)]
pub struct CommandJournal {
    /// Swaps and releases, in the order that they came. An unreleased swap needs the one before it
    /// too: only both tell which requests must be held.
    routing: Vec<EngineCommand>,
    serve_until: Option<EngineCommand>,
    pub is_stopping: bool,
}

impl CommandJournal {
    pub fn note(&mut self, command: &EngineCommand) {
        use EngineCommand::*;
        match command {
            Swap(routes) => {
                if self.swaps().any(|(_, old)| old.installation != routes.installation) {
                    self.routing.clear();
                }
                let last_allowed = self.swaps().nth(MAX_SWAPS - 1);
                if let Some((index, _)) = last_allowed {
                    self.routing.remove(index);
                }
            }
            Release(version) => {
                let released = self.swaps().filter(|(_, old)| old.version <= *version).last();
                self.routing.drain(..released.map_or(0, |(index, _)| index));
                self.routing.retain(|old| !matches!(old, Release(older) if older <= version));
            }
            ServeUntil(_) => return self.serve_until = Some(command.clone()),
            Stop => return self.is_stopping = true,
            UsageChanged | Flushed(..) | Reply(..) => return,
        }
        self.routing.push(command.clone());
    }

    pub fn replay(&self) -> impl Iterator<Item = EngineCommand> {
        self.routing.iter().chain(&self.serve_until).cloned()
    }

    fn swaps(&self) -> impl Iterator<Item = (usize, &Routes)> {
        self.routing.iter().enumerate().filter_map(|(index, command)| match command {
            EngineCommand::Swap(routes) => Some((index, &**routes)),
            _ => None,
        })
    }
}
