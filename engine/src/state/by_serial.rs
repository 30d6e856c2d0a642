//! A map by serial whose copies share their records until one of them changes.
//!
//! Serials are dense, so this is a list of small pages. Copying it counts one reference for each page,
//! which lets a million reservations be read at leisure while the log goes on.

use std::collections::BTreeMap;
use std::ops::Index;
use std::sync::Arc;

use super::Serial;

const PAGE: usize = 64;

type Page<T> = [Option<Arc<T>>; PAGE];

/// No page is empty.
#[derive(Clone)]
pub struct BySerial<T>(BTreeMap<u64, Arc<Page<T>>>);

impl<T> Default for BySerial<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

fn place_of(serial: Serial) -> (u64, usize) {
    (serial.0 / PAGE as u64, serial.0 as usize % PAGE)
}

impl<T: Clone> BySerial<T> {
    pub fn get(&self, serial: &Serial) -> Option<&T> {
        let (page, slot) = place_of(*serial);
        self.0.get(&page)?[slot].as_deref()
    }

    pub fn get_mut(&mut self, serial: &Serial) -> Option<&mut T> {
        let (page, slot) = place_of(*serial);
        Arc::make_mut(self.0.get_mut(&page)?)[slot].as_mut().map(Arc::make_mut)
    }

    pub fn insert(&mut self, serial: Serial, record: T) {
        let (page, slot) = place_of(serial);
        let page = self.0.entry(page).or_insert_with(|| Arc::new([const { None }; PAGE]));
        Arc::make_mut(page)[slot] = Some(Arc::new(record));
    }

    pub fn remove(&mut self, serial: &Serial) -> Option<Arc<T>> {
        let (number, slot) = place_of(*serial);
        let page = Arc::make_mut(self.0.get_mut(&number)?);
        let record = page[slot].take();
        if page.iter().all(Option::is_none) {
            self.0.remove(&number);
        }
        record
    }

    /// In order.
    pub fn onwards_from(&self, first: Serial) -> impl DoubleEndedIterator<Item = (Serial, &T)> {
        let records = self.0.range(place_of(first).0..).flat_map(|(number, page)| {
            let serial = move |slot: usize| Serial(number * PAGE as u64 + slot as u64);
            page.iter()
                .enumerate()
                .filter_map(move |(slot, it)| Some((serial(slot), it.as_deref()?)))
        });
        records.filter(move |(serial, _)| *serial >= first)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.onwards_from(Serial::MIN).map(|(_, record)| record)
    }

    /// Lets `keeps` change every record, and drops those for which it returns `false`.
    pub fn retain(&mut self, mut keeps: impl FnMut(Serial, &mut T) -> bool) {
        self.0.retain(|number, page| {
            let page = Arc::make_mut(page);
            for (serial, record) in (number * PAGE as u64..).zip(page.iter_mut()) {
                record.take_if(|record| !keeps(Serial(serial), Arc::make_mut(record)));
            }
            page.iter().any(Option::is_some)
        });
    }
}

impl<T: Clone> Index<&Serial> for BySerial<T> {
    type Output = T;

    fn index(&self, serial: &Serial) -> &T {
        self.get(serial).expect("there is a record with this serial")
    }
}

#[test]
fn it_behaves_like_an_ordered_map_and_a_copy_never_changes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut map = BySerial::default();
    let mut model = BTreeMap::new();
    let mut copy = (map.clone(), model.clone());
    for step in 0..3000_u32 {
        let serial = Serial(rng.u64(..300));
        match rng.u8(..100) {
            0 => copy = (map.clone(), model.clone()),
            1 => {
                map.retain(|serial, _| serial.0.is_multiple_of(50));
                model.retain(|serial: &Serial, _| serial.0.is_multiple_of(50));
            }
            2..30 => assert_eq!(map.remove(&serial).map(|it| *it), model.remove(&serial)),
            30..50 => map
                .get_mut(&serial)
                .into_iter()
                .chain(model.get_mut(&serial))
                .for_each(|it| *it += 1),
            _ => {
                map.insert(serial, step);
                model.insert(serial, step);
            }
        }
        for (map, model) in [(&map, &model), (&copy.0, &copy.1)] {
            assert!(map.onwards_from(serial).eq(model.range(serial..).map(|(key, it)| (*key, it))));
        }
    }
}
