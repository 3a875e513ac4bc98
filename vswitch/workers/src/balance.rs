//! Which worker is to read which queue. These are plain sums, which the control thread does.

/// A worker that is busy for a larger share of its time than this is worth relieving.
pub(crate) const STRAINED: f64 = 0.6;
/// A move has to take this much off the busier of its two workers, so that noise moves nothing.
const LEAST_GAIN: f64 = 0.1;

/// A worker, as far as the choice goes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reader {
    /// Its NUMA node.
    pub node: Option<usize>,
    /// The share of its time that it is busy.
    pub busy: f64,
    /// How many queues it reads.
    pub queues: usize,
    /// How many of those belong to the port of the queue that is to be placed.
    pub siblings: usize,
}

/// A queue that may be moved.
#[derive(Clone, Copy, Debug)]
pub struct Movable {
    /// The worker that reads it.
    pub worker: usize,
    /// The NUMA node of its device.
    pub node: Option<usize>,
    /// The share of that worker's time that it takes.
    pub busy: f64,
}

/// The workers on a device's node, or all if that is unknown or has none.
fn near(readers: &[Reader], node: Option<usize>) -> impl Iterator<Item = (usize, &Reader)> {
    let node = node.filter(|_| readers.iter().any(|reader| reader.node == node));
    readers.iter().enumerate().filter(move |(_, reader)| node.is_none() || reader.node == node)
}

/// The worker for a new queue, of whose load nothing is known, of a device on `node`.
pub fn place(readers: &[Reader], node: Option<usize>) -> usize {
    let best = near(readers, node).min_by_key(|(_, reader)| (reader.siblings, reader.queues));
    best.map_or(0, |(index, _)| index)
}

/// The move that gives the most relief: the queue's index, and the worker to take it.
pub fn relieve(readers: &[Reader], queues: &[Movable]) -> Option<(usize, usize)> {
    let moves = queues.iter().enumerate().filter_map(|(index, queue)| {
        let from = Some(readers[queue.worker].busy).filter(|&busy| busy > STRAINED)?;
        let (worker, to) =
            near(readers, queue.node).min_by(|a, b| a.1.busy.total_cmp(&b.1.busy))?;
        let gain = from - (from - queue.busy).max(to.busy + queue.busy);
        (gain >= LEAST_GAIN).then_some((gain, (index, worker)))
    });
    moves.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, best)| best)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The move for workers, all on one node, whose queues take these shares.
    fn best(workers: &[&[f64]]) -> Option<(usize, usize)> {
        let reader = |queues: &&[f64]| Reader { busy: queues.iter().sum(), ..Reader::default() };
        let queues = workers.iter().enumerate().flat_map(|(worker, queues)| {
            queues.iter().map(move |&busy| Movable { worker, node: None, busy })
        });
        relieve(&workers.iter().map(reader).collect::<Vec<_>>(), &queues.collect::<Vec<_>>())
    }

    #[test]
    fn the_queue_that_evens_the_load_best_goes_to_the_idlest_worker() {
        assert_eq!(best(&[&[0.15, 0.45, 0.3], &[0.4], &[0.0]]), Some((1, 2)));
    }

    #[test]
    fn nothing_moves_without_strain_or_without_gain() {
        assert_eq!(best(&[&[0.25, 0.25], &[]]), None);
        assert_eq!(best(&[&[1.0], &[]]), None);
        assert_eq!(best(&[&[0.5, 0.5], &[0.95]]), None);
        assert_eq!(best(&[&[0.9, 0.05], &[0.1]]), None);
    }

    #[test]
    fn a_queue_stays_on_its_devices_node_if_that_has_a_worker() {
        let on = |node, busy, queues| Reader { node: Some(node), busy, queues, siblings: 0 };
        let readers = [on(0, 0.0, 0), on(1, 1.0, 3), on(1, 0.2, 2)];
        assert_eq!([Some(1), Some(7), None].map(|node| place(&readers, node)), [2, 0, 0]);
        let queue = Movable { worker: 1, node: Some(1), busy: 0.4 };
        assert_eq!(relieve(&readers, &[queue]), Some((0, 2)));
    }

    #[test]
    fn the_queues_of_one_port_are_spread_first() {
        let reader = |queues, siblings| Reader { queues, siblings, ..Reader::default() };
        assert_eq!(place(&[reader(1, 1), reader(5, 0)], None), 1);
    }
}
