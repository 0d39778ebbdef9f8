//! Finds out who is at each control node's address.
//!
//! A group's members are ids, not addresses. So an address can change, and each node can have its own way to the others.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use strew_wire::Result;
use strew_wire::pki::Role;
use strew_wire::rpc::{Peer, Peers};
use tokio::time::Instant;

use super::calls::{Card, Hello, Holding};
use super::format::VoterId;
use super::whereabouts::Whereabouts;

/// One that has not answered for this long is away.
const AWAY_AFTER: Duration = Duration::from_secs(3);

/// Every control node's address, this one's too.
pub type Addresses = Arc<dyn Fn() -> Result<Vec<String>> + Send + Sync>;

#[derive(Clone)]
pub struct Sighting {
    pub card: Card,
    pub address: String,
    pub at: Instant,
    /// The last time that it was asked, it answered.
    pub answers: bool,
    /// Another has since answered at its address.
    pub is_replaced: bool,
}

impl Sighting {
    pub fn is_present(&self) -> bool {
        self.answers && !self.is_replaced && self.at.elapsed() < AWAY_AFTER
    }
}

pub struct AddressBook {
    peers: Peers,
    addresses: Addresses,
    pub whereabouts: Arc<Whereabouts>,
    seen: Mutex<BTreeMap<VoterId, Sighting>>,
}

impl AddressBook {
    pub fn new(peers: Peers, addresses: Addresses, whereabouts: Arc<Whereabouts>) -> Self {
        Self {
            whereabouts,
            peers,
            addresses,
            seen: Mutex::default(),
        }
    }

    /// Greets every address, and gives each one's answer in their order. After those come the replicas that answer
    /// only where they have moved to.
    pub async fn survey(&self) -> Result<Vec<Option<Card>>> {
        let addresses = (self.addresses)()?;
        // A cluster that has left is in no list, and is not waited for while all that are listed answer.
        let mut moved = match self.all_answered(&addresses) {
            true => Default::default(),
            false => self.whereabouts.places(),
        };
        moved.retain(|cluster, place| {
            let is_listed = |it: &Sighting| {
                it.card.cluster == *cluster && it.answers && addresses.contains(&it.address)
            };
            !addresses.contains(&place.address) && !self.seen.lock().values().any(is_listed)
        });
        let all = addresses.iter().chain(moved.values().map(|it| &it.address));
        let mut cards = join_all(all.map(|address| self.greet(address))).await;
        for card in cards.split_off(addresses.len()).into_iter().flatten() {
            let is_new = cards.iter().flatten().all(|listed| listed.id != card.id);
            if is_new && matches!(card.holds, Holding::Replica(_)) {
                cards.push(Some(card));
            }
        }
        Ok(cards)
    }

    fn all_answered(&self, addresses: &[String]) -> bool {
        let seen = self.seen.lock();
        let answered =
            |address: &String| seen.values().any(|it| it.answers && it.address == *address);
        addresses.iter().all(answered)
    }

    async fn greet(&self, address: &str) -> Option<Card> {
        const MAX_REMEMBERED: usize = 256;
        let places = self.whereabouts.places();
        let card = self.at(address).call(&Hello { places }).await.ok();
        if let Some(card) = &card {
            self.whereabouts.hear(card.places.clone());
        }
        let mut seen = self.seen.lock();
        for earlier in seen
            .values_mut()
            .filter(|earlier| earlier.address == address)
        {
            earlier.answers = false;
            earlier.is_replaced |= card.is_some();
        }
        if seen.len() > MAX_REMEMBERED {
            seen.retain(|_, sighting| !sighting.is_replaced);
        }
        let card = card?;
        let sighting = Sighting {
            card: card.clone(),
            address: address.to_owned(),
            at: Instant::now(),
            answers: true,
            is_replaced: false,
        };
        seen.insert(card.id, sighting);
        Some(card)
    }

    pub fn sightings(&self) -> BTreeMap<VoterId, Sighting> {
        self.seen.lock().clone()
    }

    /// Where a replica last answered.
    pub fn find(&self, id: VoterId) -> Option<Peer> {
        self.seen
            .lock()
            .get(&id)
            .map(|sighting| self.at(&sighting.address))
    }

    fn at(&self, address: &str) -> Peer {
        self.peers.get(address, &Role::Control.dns_name())
    }
}
