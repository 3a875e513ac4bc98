//! Joins a network's [`Pop`] to its workers and its links.

use std::sync::Arc;

use vswitch_api::event::{Event, Topic};
use vswitch_link::NodeId;
use vswitch_link::identity::random;
use vswitch_tunnelless::{Letter, News, Outbox, Pop};
use vswitch_workers::{Command, NetworkId};

use super::Node;
use crate::{Daemon, report};

impl Node {
    pub(super) fn configure_pop(&mut self) {
        let (Some(site), Some(settings)) = (self.config.site(), &self.config.pop) else {
            return self.pop = None;
        };
        let fresh = || Pop::new(self.overlay.id(), site.clone(), u64::from_ne_bytes(random()));
        self.pop.get_or_insert_with(fresh).configure(
            site,
            self.config.policies.all(),
            &settings.schedules,
        );
    }
}

impl Daemon {
    pub(super) fn hear_letter(&mut self, id: NetworkId, from: NodeId, letter: Letter) {
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        match (letter, &mut node.pop) {
            (Letter::Part(part), _) => {
                let whole = node.courier.hear(from, part, now_ms);
                self.steering.mail.extend(whole.map(|(call, text)| (id, from, call, text)));
            }
            (letter, Some(pop)) => pop.hear(from, letter),
            (_, None) => {}
        }
    }

    pub(super) fn tend_pop(&mut self, id: NetworkId) {
        let (now, Node { overlay, courier, pop, .. }) = (self.clock.now(), self.nodes.at(id));
        courier.outbox.drain(..).for_each(|(to, part)| overlay.write(to, Letter::Part(part), now));
        let Some(pop) = pop else { return };
        // The old tables are held, so that new ones cannot have their address.
        let old = pop.tables().clone();
        let Outbox { orders, letters, news } = pop.poll(overlay.roster(), self.clock.us());
        if !Arc::ptr_eq(&old, pop.tables()) {
            self.publish();
        }

        let workers = self.crew.workers().len();
        let (mut batches, are_shared) =
            (vec![Vec::new(); workers], orders.iter().any(|it| it.0.is_none()));
        for (worker, order) in orders {
            match worker {
                Some(worker) => batches[worker].push(order),
                None => batches.iter_mut().for_each(|batch| batch.push(order.clone())),
            }
        }
        for (worker, batch) in batches.into_iter().enumerate().filter(|it| !it.1.is_empty()) {
            self.crew.send(worker, Command::Pop(id, batch));
        }
        // A lone worker sends the letters too, after its orders.
        if are_shared && workers > 1 {
            self.crew.catch_up();
        }

        let Node { overlay, pop, .. } = self.nodes.at(id);
        for (to, letter) in letters {
            match pop.as_mut().filter(|_| to == overlay.id()) {
                Some(pop) => pop.hear(to, letter),
                None => overlay.write(to, letter, now),
            }
        }
        news.into_iter().for_each(|news| self.hear_pop_news(id, news));
    }

    fn hear_pop_news(&mut self, id: NetworkId, news: News) {
        let node = &*self.nodes.at(id);
        let network = node.name().to_owned();
        match news {
            News::Policy { number, state, pops } if self.server.is_followed(Topic::Policy) => {
                let (id, path) = (report::policy_id(node, number), report::names(node, &pops));
                self.server.tell(&Event::Policy {
                    network,
                    id,
                    state: report::policy_state(state),
                    path,
                });
            }
            News::Policy { .. } => {}
            News::Measured { number, way, outcome } => {
                let outcome =
                    outcome.map(|figures| report::path_figures(node, &way, Some((figures, 0))));
                if let Ok(figures) = outcome.clone() {
                    self.server.tell(&Event::Path { network, figures });
                }
                self.steering.measured.insert((id, number), outcome);
            }
        }
    }
}
