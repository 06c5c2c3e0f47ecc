//! Keeping a disk busy with two buffers: it works on one while the other is filled or emptied.

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;

const BUFFERS: usize = 2;

/// Runs `steps` two at a time, and hands their results to `finished` in order.
///
/// A step is taken from the iterator only when a buffer is free. After an error no step starts and
/// no result is handed over, but the step under way runs to its end, as a write must.
pub(crate) async fn double_buffered<T, E>(
    steps: impl IntoIterator<Item: Future<Output = Result<T, E>>>,
    mut finished: impl FnMut(T),
) -> Result<(), E> {
    let mut steps = steps.into_iter().fuse();
    let mut running: FuturesOrdered<_> = steps.by_ref().take(BUFFERS).collect();
    while let Some(result) = running.next().await {
        match result {
            Ok(value) => finished(value),
            Err(error) => {
                running.count().await;
                return Err(error);
            }
        }
        running.extend(steps.next());
    }
    Ok(())
}
