use super::*;

/// The first `rows` chunks of each member, drawn as md's documentation draws them.
fn picture(level: Level, members: usize, placement: Placement, rows: u64) -> String {
    let layout =
        Layout::new(Geometry { placement, ..Geometry::new(level, members, 512) }, rows * 512)
            .unwrap();
    let data_units = layout.geometry().data_units();
    let mut cells = vec![vec![String::new(); members]; rows as usize];
    for (stripe, unit) in
        (0..layout.stripes()).flat_map(|s| (0..layout.units()).map(move |u| (s, u)))
    {
        let Location { role, offset } = layout.locate(stripe, unit);
        cells[offset.0 as usize / 512][role.0] = match unit.checked_sub(data_units) {
            Some(check) if level.has_parity() => ["P", "Q"][check].to_owned(),
            _ => (stripe as usize * data_units + unit % data_units).to_string(),
        };
    }
    cells.iter().map(|row| row.join(" ")).collect::<Vec<_>>().join(" / ")
}

#[test]
fn chunks_lie_where_md_puts_them() {
    use Level::*;
    use Placement::*;
    for (level, members, placement, expected) in [
        (Raid0, 3, LeftSymmetric, "0 1 2 / 3 4 5"),
        (Raid1, 2, LeftSymmetric, "0 0 / 1 1"),
        (Raid10, 4, LeftSymmetric, "0 0 1 1 / 2 2 3 3"),
        (Raid10, 3, LeftSymmetric, "0 0 1 / 1 2 2"),
        (Raid4, 4, LeftSymmetric, "0 1 2 P / 3 4 5 P"),
        (Raid5, 4, LeftAsymmetric, "0 1 2 P / 3 4 P 5 / 6 P 7 8 / P 9 10 11"),
        (Raid5, 4, RightAsymmetric, "P 0 1 2 / 3 P 4 5 / 6 7 P 8 / 9 10 11 P"),
        (Raid5, 4, LeftSymmetric, "0 1 2 P / 4 5 P 3 / 8 P 6 7 / P 9 10 11"),
        (Raid5, 4, RightSymmetric, "P 0 1 2 / 5 P 3 4 / 7 8 P 6 / 9 10 11 P"),
        (Raid6, 5, LeftSymmetric, "Q 0 1 2 P / 3 4 5 P Q / 7 8 P Q 6 / 11 P Q 9 10 / P Q 12 13 14"),
    ] {
        assert_eq!(
            picture(level, members, placement, expected.split('/').count() as u64),
            expected
        );
    }
}

#[test]
fn member_offsets_map_back_to_their_stripes() {
    let even = |level| Layout::new(Geometry::new(level, 5, 1024), 7 * 1024).unwrap();
    let sizes = [9, 2, 5, 9].map(|chunks| chunks * 1024);
    let zoned = |order| Layout::zoned(Geometry::new(Level::Raid0, 4, 1024), &sizes, order).unwrap();
    for layout in Level::ALL
        .map(even)
        .into_iter()
        .chain([ZoneOrder::Original, ZoneOrder::Alternate].map(zoned))
    {
        for (stripe, unit) in
            (0..layout.stripes()).flat_map(|s| (0..layout.units()).map(move |u| (s, u)))
        {
            let Location { role, offset } = layout.locate(stripe, unit);
            assert_eq!(
                layout.member_range(role, &(stripe..stripe + 1)),
                offset.0..offset.0 + 1024,
                "{layout:?}"
            );
            assert_eq!(layout.stripe_at(role, offset + 1023), stripe, "{layout:?}");
        }
    }
}

#[test]
fn raid10_survives_any_loss_that_leaves_one_copy() {
    let survives = |members, lost: [usize; 2]| {
        Geometry::new(Level::Raid10, members, 512).survives(|role| !lost.contains(&role.0))
    };
    assert!(survives(4, [1, 2]) && survives(5, [1, 3]));
    assert!(!survives(4, [2, 3]) && !survives(5, [1, 2]) && !survives(5, [4, 0]));
}

fn numbered(level: Level, members: usize, number: u32, rows: u64) -> Layout {
    let shape = Shape::numbered(Geometry::new(level, members, 512), number).unwrap();
    Layout::of(shape, rows * 512).unwrap()
}

/// Each row as a word: a letter for each chunk of RAID 10, or else each unit's place in its stripe.
fn sketch(layout: &Layout) -> String {
    let Geometry { level, members, .. } = *layout.geometry();
    let mut rows = vec![vec![b'.'; members]; layout.member_rows() as usize];
    for stripe in 0..layout.stripes() {
        for unit in 0..layout.units() {
            let Location { role, offset } = layout.locate(stripe, unit);
            assert_eq!(layout.owner_of(role, offset + 511), Some(stripe));
            assert!(offset.0 < layout.bytes_below(role, stripe + 1));
            rows[offset.0 as usize / 512][role.0] =
                match unit.checked_sub(layout.geometry().data_units()) {
                    _ if level == Level::Raid10 => b'a' + stripe as u8,
                    Some(check) => b"PQ"[check],
                    None => b'0' + unit as u8,
                };
        }
    }
    String::from_utf8(rows.join(&b' ')).unwrap()
}

#[test]
fn variants_lie_where_md_puts_them_and_keep_their_names() {
    use Level::*;
    for (level, number, name, expected) in [
        (Raid10, 0x103, "n3", "aaab bbcc cddd eee."),
        (Raid10, 0x201, "f2", "abcd efgh dabc hefg"),
        (Raid10, 0x10201, "o2", "abcd dabc efgh hefg"),
        (Raid10, 0x40201, "0x40201", "abcde fghij baecd gfjhi"),
        (Raid10, 0x50201, "0x50201", "abcd badc efgh fehg"),
        (Raid10, 0x20201, "0x20201", "abcdef ghijkl cabfde ighljk"),
        (Raid10, 0x202, "0x202", "aabb ccdd bbaa ddcc"),
        (Raid5, 4, "parity-first", "P012 P012"),
        (Raid5, 5, "parity-last", "012P 012P"),
        (Raid6, 4, "parity-first", "PQ012 PQ012"),
        (Raid6, 8, "ddf-zero-restart", "PQ012 0PQ12 01PQ2 012PQ Q012P"),
        (Raid6, 9, "ddf-N-restart", "012PQ 01PQ2 0PQ12 PQ012 Q012P"),
        (Raid6, 10, "ddf-N-continue", "012QP 12QP0 2QP01 QP012 P012Q"),
        (Raid6, 16, "left-asymmetric-6", "012PQ 01P2Q 0P12Q P012Q"),
        (Raid6, 17, "right-asymmetric-6", "P012Q 0P12Q 01P2Q 012PQ"),
        (Raid6, 18, "left-symmetric-6", "012PQ 12P0Q 2P01Q P012Q"),
        (Raid6, 19, "right-symmetric-6", "P012Q 2P01Q 12P0Q 012PQ"),
        (Raid6, 20, "parity-first-6", "P012Q P012Q"),
    ] {
        let rows: Vec<_> = expected.split(' ').collect();
        let layout = numbered(level, rows[0].len(), number, rows.len() as u64);
        assert_eq!(sketch(&layout), expected, "{name}");
        assert_eq!(layout.variant(), name.parse().ok());
        assert_eq!(layout.variant().unwrap().to_string(), name);
    }
}

#[test]
fn copies_that_would_collide_are_refused() {
    for (members, number) in [(5, 0x10202), (2, 0x103)] {
        let shape = Shape::numbered(Geometry::new(Level::Raid10, members, 512), number).unwrap();
        assert!(matches!(Layout::of(shape, 1 << 20), Err(LayoutError::Variant(..))));
    }
}

#[test]
fn far_sets_decide_which_losses_are_survived() {
    let survives = |number, lost: [usize; 2]| {
        numbered(Level::Raid10, 4, number, 4).survives(|role| !lost.contains(&role.0))
    };
    assert!(survives(0x201, [0, 2]) && survives(0x40201, [1, 2]) && survives(0x103, [0, 1]));
    assert!(!survives(0x201, [1, 2]) && !survives(0x40201, [0, 1]));
}
