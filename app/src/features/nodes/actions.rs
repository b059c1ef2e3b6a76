//! The server functions of one node.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "preview-stop" fn preview_stop(id: NodeId) -> Forecast {
        control.previews.stop_node(&actor, id).await
    }

    "fail-over-node" fn fail_over_node(id: NodeId) -> () {
        control.nodes.fail_over(&actor, id).await.map(drop)
    }

    "rejoin-node" fn rejoin_node(id: NodeId) -> () {
        control.nodes.rejoin(&actor, id).await.map(drop)
    }

    "start-capture" fn start_capture(id: NodeId, seconds: i64) -> () {
        control.keys.start_capture(&actor, id, seconds).await.map(drop)
    }

    "set-direct-sampling" fn set_direct_sampling(id: NodeId, enabled: bool) -> () {
        let change = memdeck_model::direct_sampling::DirectSamplingChange { enabled };
        control.direct_sampling.change(&actor, id, change).await.map(drop)
    }

    "stop-capture" fn stop_capture(id: NodeId) -> () {
        control.keys.stop_capture(&actor, id).await
    }
}
