use super::Finding::*;
use super::*;
use crate::layout::{Geometry, Layout, Level};

const PLAIN: Terms = Terms {
    may_decode: true,
    tie: Tie::Vote,
    believes_disputed: false,
    trusts_data: false,
    has_outdated_sums: false,
    lagging: Units::NONE,
    refuses_lagging: false,
    has_current_sums: false,
};
const TRUSTING: Terms =
    Terms { tie: Tie::VoteOrData, believes_disputed: true, trusts_data: true, ..PLAIN };

fn byte(value: u8) -> Bytes {
    vec![value].into()
}

fn disputed(value: u8) -> Finding {
    Disputed { content: byte(value), old_sum: checksum(&[0x77]) }
}

fn sum(value: u8) -> Option<u32> {
    Some(checksum(&[value]))
}

/// The verdict on one-byte units, and what it takes each to hold.
fn verdict<const N: usize>(
    level: Level,
    findings: [Finding; N],
    terms: Terms,
) -> (Verdict, [Option<u8>; N]) {
    let layout = Layout::new(Geometry::new(level, N, 4096), 1 << 20).unwrap();
    let mut row = Row::default();
    findings.into_iter().enumerate().for_each(|(unit, finding)| row.note(unit, finding));
    let verdict = judge(&Code::new(&layout, 0), &row, terms);
    let right = std::array::from_fn(|unit| verdict.right.get(unit).map(|content| content[0]));
    (verdict, right)
}

#[test]
fn a_silent_unit_is_worked_out_but_not_blamed() {
    let (verdict, right) = verdict(Level::Raid5, [Silent, Sound(byte(2)), Sound(byte(3))], PLAIN);
    assert_eq!((right[0], verdict.amiss), (Some(1), Units::NONE));
}

#[test]
fn a_reconstruction_must_match_a_proven_checksum() {
    for (proven_sum, expected) in [(sum(1), Some(1)), (None, Some(1)), (sum(7), None)] {
        let findings = [Refuted { content: byte(9), proven_sum }, Sound(byte(2)), Sound(byte(3))];
        let (verdict, right) = verdict(Level::Raid5, findings, PLAIN);
        assert_eq!((right[0], verdict.is_unexplained), (expected, expected.is_none()));
    }
}

#[test]
fn the_last_copy_is_served_without_its_checksum_but_not_against_it() {
    let served = |finding, terms| verdict(Level::Raid1, [finding, Absent], terms).1[0];
    assert_eq!(served(Unchecked(byte(5)), PLAIN), Some(5));
    assert_eq!(served(disputed(5), PLAIN), None);
    assert_eq!(served(disputed(5), TRUSTING), Some(5));
    assert_eq!(served(Refuted { content: byte(5), proven_sum: None }, TRUSTING), Some(5));
    assert_eq!(served(Refuted { content: byte(5), proven_sum: sum(6) }, TRUSTING), None);
}

#[test]
fn a_disputed_unit_keeps_its_row_from_being_called_lost() {
    let (verdict, _) = verdict(Level::Raid5, [disputed(1), Absent, Sound(byte(3))], PLAIN);
    assert_eq!(verdict.in_doubt.units(), Units::one(0));
}

#[test]
fn disputed_units_that_add_up_prove_each_other() {
    let findings = || [disputed(1), Sound(byte(2)), disputed(3)];
    let (damaged, right) = verdict(Level::Raid5, findings(), PLAIN);
    assert_eq!((right, damaged.is_proven, damaged.amiss.len()), ([1, 2, 3].map(Some), true, 2));
    let (outdated, _) =
        verdict(Level::Raid5, findings(), Terms { has_outdated_sums: true, ..PLAIN });
    assert_eq!(outdated.amiss, Units::NONE);
}

#[test]
fn suspect_parity_yields_no_data() {
    let terms = Terms { may_decode: false, tie: Tie::Data, ..PLAIN };
    let unreadable = Unreadable { proven_sum: None };
    assert_eq!(
        verdict(Level::Raid5, [unreadable, Sound(byte(2)), Sound(byte(3))], terms).1[0],
        None
    );
}

#[test]
fn a_lagging_copy_gives_way_after_a_crash() {
    let terms = Terms { tie: Tie::Data, lagging: Units::one(0), ..PLAIN };
    let (verdict, right) = verdict(Level::Raid1, [Sound(byte(1)), Sound(byte(2))], terms);
    assert_eq!((right, verdict.amiss), ([Some(2); 2], Units::one(0)));
}

#[test]
fn nothing_gets_the_benefit_of_the_doubt_while_a_member_may_yet_answer() {
    assert_eq!(verdict(Level::Raid1, [Unchecked(byte(5)), Silent], PLAIN).1, [None; 2]);
    let crashed = Terms { tie: Tie::Data, lagging: Units::one(0), ..PLAIN };
    assert_eq!(verdict(Level::Raid1, [Sound(byte(5)), Silent], crashed).1, [None; 2]);
    let unreadable = Unreadable { proven_sum: None };
    assert!(!verdict(Level::Raid1, [Sound(byte(5)), unreadable], crashed).0.is_proven);
}

#[test]
fn suspect_parity_counts_where_it_gives_what_a_checksum_remembers() {
    let terms = Terms { may_decode: false, tie: Tie::Data, believes_disputed: true, ..PLAIN };
    let data = |parity| {
        verdict(Level::Raid5, [disputed(9), Sound(byte(2)), Sound(byte(parity))], terms).1[0]
    };
    assert_eq!([data(0x75), data(0x33)], [Some(0x77), Some(9)]);
}

#[test]
fn a_copy_that_may_lack_flushed_writes_is_not_believed_alone() {
    let terms = Terms { tie: Tie::Data, lagging: Units::one(0), refuses_lagging: true, ..PLAIN };
    let (verdict, right) =
        verdict(Level::Raid1, [Sound(byte(5)), Unreadable { proven_sum: None }], terms);
    assert_eq!((right, verdict.withheld.len()), ([None; 2], 2));
}

#[test]
fn p_and_q_do_not_outvote_data_that_matches_its_checksum() {
    // The checks are those of zeros.
    let findings = || [7, 0, 0, 0].map(|value| Sound(byte(value)));
    let data = |terms| verdict(Level::Raid6, findings(), terms).1[0];
    assert_eq!(data(PLAIN), Some(0));
    assert_eq!(data(Terms { has_current_sums: true, ..PLAIN }), Some(7));
    assert!(
        verdict(Level::Raid6, findings(), Terms { has_current_sums: true, ..PLAIN })
            .0
            .is_unexplained
    );
}
