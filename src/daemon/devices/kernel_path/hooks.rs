//! Decides which tc programs to attach and to detach.

use dpillar_datapath::kernel::{Hook, Wiring};

/// One hook of one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub hook: Hook,
    /// The device's interface index.
    pub index: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HookChange {
    Attach(Place),
    Detach(Place),
}

/// The places that need a tc program, in the order of attaching. The host device comes after the
/// veth pair that its packets are sent to.
pub fn wanted(wiring: Wiring) -> Vec<Place> {
    let own = [
        (Hook::InnerIngress, wiring.inner),
        (Hook::OuterIngress, wiring.outer),
        (Hook::HostEgress, wiring.host),
    ];
    let nics = wiring.nics.map(|index| (Hook::NicIngress, index));
    let places = own.into_iter().chain(nics).filter(|&(_, index)| index != 0);
    places.map(|(hook, index)| Place { hook, index }).collect()
}

/// The changes that lead from the `attached` tc programs to the `wanted` ones. `lost` are those
/// of the attached that the kernel has removed.
///
/// Detaching comes first, since a lost filter's successor has its priority, and would be removed in
/// its place.
pub fn changes(attached: &[Place], lost: &[Place], wanted: &[Place]) -> Vec<HookChange> {
    let stays = |it: &Place| attached.contains(it) && wanted.contains(it) && !lost.contains(it);
    let old = attached.iter().copied().filter(|place| !stays(place));
    let new = wanted.iter().copied().filter(|place| !stays(place));
    let detachments = old.map(HookChange::Detach);
    detachments.chain(new.map(HookChange::Attach)).collect()
}

#[test]
fn the_programs_follow_the_devices_and_a_working_one_is_never_detached() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut attached = Vec::new();
    for _ in 0..1000 {
        let wanted = wanted(Wiring {
            nics: [rng.u32(0..3), rng.choice([0, 3, 4]).unwrap()],
            host: rng.u32(5..7),
            inner: rng.u32(7..9),
            outer: rng.u32(9..11),
            ..Wiring::default()
        });
        let lost = Vec::from_iter(attached.iter().copied().filter(|_| rng.u8(..4) == 0));
        for change in changes(&attached, &lost, &wanted) {
            match change {
                HookChange::Attach(place) => {
                    assert!(place.index != 0 && !attached.contains(&place));
                    attached.push(place);
                }
                HookChange::Detach(place) => {
                    assert!(lost.contains(&place) || !wanted.contains(&place));
                    attached.retain(|other| *other != place);
                }
            }
        }
        assert_eq!(attached.len(), wanted.len());
        assert!(wanted.iter().all(|place| attached.contains(place)));
        assert_eq!(changes(&attached, &[], &wanted), []);
    }
}
