//! The server functions of operations.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "throttle-operation" fn throttle_operation(id: OperationId, throttle: Throttle) -> () {
        control.operations.throttle(&actor, id, throttle).await.map(drop)
    }

    /// Resumes it if `paused` is false.
    "pause-operation" fn pause_operation(id: OperationId, paused: bool) -> () {
        match paused {
            true => control.operations.pause(&actor, id).await.map(drop),
            false => control.operations.resume(&actor, id).await.map(drop),
        }
    }

    "cancel-operation" fn cancel_operation(id: OperationId) -> () {
        control.operations.cancel(&actor, id).await.map(drop)
    }
}
