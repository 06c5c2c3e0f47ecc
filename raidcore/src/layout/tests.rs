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
