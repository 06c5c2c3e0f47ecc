//! One short array of `scripts/torture` on each kind of disk.

use crate::harness::*;

fn torture(options: &str) -> Outcome {
    let mut command = tool(repository().join("scripts/torture/run"), &["--rounds=2"]);
    command
        .args(options.split(' '))
        .env("RAIDD", RAIDD)
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .outcome()
}

macro_rules! survives_on {
    ($($test:ident: $options:literal,)*) => {$(
        #[test]
        fn $test() {
            print!("{}", torture($options).expect_code(0).stdout);
        }
    )*};
}

survives_on! {
    on_files: "--backend=files --seed=3 --consistency=journal",
    on_uring: "--backend=uring --seed=4 --consistency=journal",
    on_threads: "--backend=threads --seed=5 --consistency=bitmap",
    on_loop: "--backend=loop --seed=6 --consistency=journal",
    on_tmpfs: "--backend=tmpfs --seed=7 --consistency=journal",
    on_ext4: "--backend=ext4 --seed=8 --consistency=journal",
    on_nbdkit: "--backend=nbdkit --seed=9 --consistency=journal",
    on_emulated: "--backend=emulated --seed=10 --consistency=journal",
    in_reshapes: "--backend=files --seed=11 --consistency=journal --reshape-chance=1",
}
