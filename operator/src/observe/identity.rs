//! Checks that whoever answered at a pod's address is that pod's node.
//!
//! Kubernetes goes on listing the address of a pod whose Kubernetes Node has died, and may give that address to
//! another pod meanwhile. If the other pod takes our password, it answers in the dead one's place. Believing it would
//! mark the dead primary's PVC with the other node's id. The primary would then seem to have no volume left, which is
//! the proof on which the operator promotes a stale follower, or forgets a node.
//!
//! An answer from another node counts as no answer. It does not prove that the pod has stopped.

use slotwise_protocol::{CopyState, NodeId};

use crate::objects::NODE_ID_ANNOTATION;
use crate::observation::{Observation, Place, View, Volume};

/// Replaces each view that came from another node than the pod's by the reason why it is not believed.
pub fn screen(seen: &mut Observation) {
    let places: Vec<Place> = seen.pods.keys().copied().collect();
    for place in places {
        let hostname = seen.hostname(place);
        let marked = seen.volumes.get(&place).and_then(Volume::node);
        if let Some(pod) = seen.pods.get_mut(&place)
            && let Ok(view) = &pod.view
            && let Err(mismatch) = check(view, &hostname, marked)
        {
            pod.view = Err(mismatch);
        }
    }
}

/// The host name that a node announces gives its pod, its cluster and its namespace. `marked` is the node that is
/// known to live on the pod's volume.
///
/// The right pod may answer under a new id, if its volume was emptied. Only a node that holds nothing proves that. One
/// with keys or peers has lost only its `nodes.conf`, or runs on another node's files, and a person must look at it.
fn check(view: &View, hostname: &str, marked: Option<NodeId>) -> Result<(), String> {
    let (id, announced) = (view.report.node_id, &view.report.hostname);
    if announced != hostname {
        let other = if announced.is_empty() { id.as_str() } else { announced };
        return Err(format!("another node, {other}, answers at its address"));
    }
    let is_blank = !view.has_keys && view.peers.is_empty() && view.report.copy != CopyState::Loading;
    match marked {
        Some(marked) if marked != id && !is_blank => {
            Err(format!("answers as the node {id}, and the annotation {NODE_ID_ANNOTATION} names {marked}"))
        }
        _ => Ok(()),
    }
}
