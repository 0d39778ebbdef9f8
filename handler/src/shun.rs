//! Peers that have just failed. The control node takes seconds to notice; until then this handler steers clear.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use strew_wire::NodeId;

const SHUN_FOR: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Shunned {
    nodes: Mutex<HashMap<NodeId, Instant>>,
    handlers: Mutex<HashMap<String, Instant>>,
}

impl Shunned {
    pub fn add_node(&self, node: NodeId) {
        add(&self.nodes, node);
    }

    pub fn add_handler(&self, address: &str) {
        add(&self.handlers, address.to_owned());
    }

    pub fn node(&self, node: NodeId) -> bool {
        self.nodes.lock().get(&node).is_some_and(recent)
    }

    pub fn handler(&self, address: &str) -> bool {
        self.handlers.lock().get(address).is_some_and(recent)
    }
}

fn recent(since: &Instant) -> bool {
    since.elapsed() < SHUN_FOR
}

fn add<K: Eq + std::hash::Hash>(shunned: &Mutex<HashMap<K, Instant>>, peer: K) {
    let mut shunned = shunned.lock();
    shunned.retain(|_, since| recent(since));
    shunned.insert(peer, Instant::now());
}
