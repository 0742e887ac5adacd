//! Taking in what data servers report of a file: its size, its space and its times.
//!
//! A report has two signs of a write. The *write counter* moves whenever the bytes may differ, which
//! includes a crash and a new primary, and it raises the change attribute. The *time of the last
//! write* is the same on every copy and moves only with a write, and it alone dates the file.

use weft_proto::control::v1::StripeReport;

use super::{Stripes, content::Component};
use crate::fs::{Inode, MAX_FILE_BYTES, Moment, Time};

/// When the write was received that a report tells of, if the inode has yet to take account of it.
fn new_write(inode: &Inode, report: &StripeReport, now: Time) -> Option<Time> {
    let content = inode.content.as_ref()?;
    let known = (content.components.iter()).find(|known| known.stripe == report.stripe);
    let received = Time::from_nanoseconds(report.written);
    let is_later = received > inode.changed;
    // Data that outlived a power loss may have no time.
    let grew = (report.end > inode.size).then_some(now);
    let is_written = match known.map(|known| (known.write_counter, known.written)) {
        None if report.keeps_written && report.written > 0 => return Some(received),
        None => report.end > 0,
        Some((_, Some(last))) if report.keeps_written => {
            return (report.written > last).then_some(received).or(grew);
        }
        // With no time to compare, only the counter can tell.
        Some((counter, _)) => {
            counter != report.write_counter
                && (!report.keeps_written || is_later || content.unsettled.contains(report.stripe))
        }
    };
    (is_written.then_some(if is_later { received } else { now })).or(grew)
}

/// Takes in a data server's reports. Gives false, and ignores them, if they predate a change.
pub(crate) fn merge(inode: &mut Inode, reports: &[StripeReport], now: Moment) -> bool {
    let Some(content) = &inode.content else {
        return false;
    };
    if (reports.iter()).any(|report| report.change_number < content.change_number.0) {
        return false;
    }
    let (all, was_cut) = (content.all(), !content.pending.is_empty());
    let reports = || reports.iter().filter(|report| all.contains(report.stripe));
    let written = reports()
        .filter_map(|it| new_write(inode, it, now.time))
        .max();
    let mut may_differ = written.is_some();
    for report in reports() {
        may_differ |= record(inode, report);
    }
    // A truncation does not wait for reports, and has dated the writes that came before it.
    match written
        .filter(|written| !was_cut || !(*written..=inode.changed).contains(&inode.modified))
    {
        Some(written) => inode.note_write(written, now),
        None if may_differ => inode.raise_change(now),
        None => {}
    }
    true
}

/// Keeps a report, and gives whether its write counter has moved.
fn record(inode: &mut Inode, report: &StripeReport) -> bool {
    let Some(content) = &mut inode.content else {
        return false;
    };
    inode.size = inode.size.max(report.end.min(MAX_FILE_BYTES));
    let stripe = report.stripe;
    content.given_up = content.given_up - Stripes::one(stripe);
    content.raise_version(stripe, report.version.unwrap_or_default().into());
    if report.durable {
        content.recorded |= Stripes::one(stripe);
    }
    let mut latest = Component {
        stripe,
        write_counter: report.write_counter,
        allocated_bytes: report.allocated_bytes,
        written: report.keeps_written.then_some(report.written),
    };
    let Some(known) = content.components.iter_mut().find(|it| it.stripe == stripe) else {
        content.components.push(latest);
        return false;
    };
    latest.written = latest.written.max(known.written);
    std::mem::replace(known, latest).write_counter != latest.write_counter
}

#[cfg(test)]
mod tests {
    use weft_proto::{
        control::v1::Version,
        id::{FileId, Generation, GroupId},
    };

    use super::*;
    use crate::data::{Content, cut};

    const SECOND: u64 = 1_000_000_000;

    fn file() -> Inode {
        let groups = vec![GroupId(7), GroupId(8), GroupId(9)];
        Inode {
            content: Some(Content::new(1024, groups, Generation(0))),
            ..Inode::default()
        }
    }

    fn at(seconds: u64) -> Moment {
        Moment {
            time: Time::from_nanoseconds(seconds * SECOND),
            ..Moment::default()
        }
    }

    /// A report from release 0.1.0.
    fn undated(write_counter: u64) -> StripeReport {
        StripeReport {
            stripe: 1,
            end: 2000,
            write_counter,
            ..Default::default()
        }
    }

    fn dated(write_counter: u64, seconds: u64) -> StripeReport {
        StripeReport {
            written: seconds * SECOND,
            keeps_written: true,
            ..undated(write_counter)
        }
    }

    fn times(inode: &Inode) -> (Time, Time) {
        (inode.modified, inode.changed)
    }

    #[test]
    fn a_file_is_dated_by_its_write_and_not_by_the_report() {
        let mut inode = file();
        merge(&mut inode, &[dated(1, 5)], at(10));
        assert_eq!(times(&inode), (at(5).time, at(5).time));
        merge(&mut inode, &[dated(2, 12)], at(20));
        assert_eq!(times(&inode), (at(12).time, at(12).time));
        merge(&mut inode, &[dated(3, 99)], at(30));
        assert_eq!(times(&inode), (at(30).time, at(30).time));
    }

    #[test]
    fn another_copy_or_a_late_report_moves_no_time() {
        let mut inode = file();
        merge(&mut inode, &[dated(1, 5)], at(10));
        (inode.modified, inode.changed) = (at(1).time, at(11).time);
        for report in [dated(77, 5), dated(0, 4), dated(1, 5)] {
            let change = inode.change;
            merge(&mut inode, &[report], at(20));
            assert_eq!(times(&inode), (at(1).time, at(11).time));
            assert!(inode.change > change, "the bytes may differ after a crash");
        }
    }

    #[test]
    fn a_write_replaces_a_chosen_time_and_never_takes_a_later_writes_back() {
        let mut inode = file();
        (inode.modified, inode.changed) = (at(15).time, at(2).time);
        merge(&mut inode, &[dated(1, 8)], at(20));
        assert_eq!(inode.modified, at(8).time);
        let other = StripeReport {
            stripe: 0,
            ..dated(1, 7)
        };
        merge(&mut inode, &[other], at(20));
        let next = Time::from_nanoseconds(8 * SECOND + 1);
        assert_eq!(times(&inode), (next, next));
    }

    #[test]
    fn a_write_from_before_a_truncation_moves_neither_the_size_nor_a_time() {
        let mut inode = file();
        cut(inode.content.as_mut().unwrap(), 0, None, Generation(0)).unwrap();
        inode.note_modified(at(9));
        assert!(!merge(&mut inode, &[dated(1, 5)], at(10)));
        let after = StripeReport {
            end: 0,
            change_number: 1,
            ..dated(1, 5)
        };
        assert!(merge(&mut inode, &[after], at(10)));
        assert_eq!((inode.size, times(&inode)), (0, (at(9).time, at(9).time)));
    }

    #[test]
    fn with_no_time_in_the_report_the_counter_decides() {
        let mut inode = file();
        merge(&mut inode, &[undated(1)], at(10));
        merge(&mut inode, &[undated(1)], at(20));
        assert_eq!((inode.size, inode.modified.seconds), (2000, 10));
        merge(&mut inode, &[undated(2)], at(30));
        assert_eq!(inode.modified.seconds, 30);
        // After the upgrade, a copy of a settled file that nobody has written since.
        merge(&mut inode, &[dated(3, 0)], at(40));
        assert_eq!(inode.modified.seconds, 30);
    }

    #[test]
    fn the_highest_version_is_kept_and_moves_no_time() {
        let mut inode = file();
        merge(&mut inode, &[dated(1, 10)], at(10));
        let versions = |inode: &Inode| inode.content.as_ref().unwrap().facts(FileId(9), 0).versions;
        assert_eq!(versions(&inode), []);
        let (change, version) = (inode.change, |epoch, count| Version { epoch, count });
        for (epoch, count) in [(3, 9), (4, 1), (3, 12)] {
            let version = Some(version(epoch, count));
            merge(
                &mut inode,
                &[StripeReport {
                    version,
                    ..dated(1, 10)
                }],
                at(20),
            );
        }
        let kept = [version(0, 0), version(4, 1), version(0, 0)];
        assert_eq!(versions(&inode), kept);
        assert_eq!((inode.change, inode.modified.seconds), (change, 10));
    }
}
