//! A BQ4802 time-of-day clock. It follows simulated time, and cannot be set.

/// The Unix time at reset, in September 2001: the same as `run` starts from.
const START: u64 = 1_000_000_000;
const DAY: u64 = 24 * 60 * 60;

/// The register at an offset, `elapsed` seconds after reset.
pub(super) fn read(offset: u64, elapsed: u64) -> u8 {
    let time = START.saturating_add(elapsed);
    let (year, month, day) = date(time / DAY);
    let value = match offset {
        0x0 => time % 60,
        0x2 => time / 60 % 60,
        0x4 => time % DAY / 3600,
        0x6 => day,
        // 1970 began on a Thursday, and Sunday is 1.
        0x8 => (time / DAY + 4) % 7 + 1,
        0x9 => month,
        0xa => year % 100,
        0xf => year / 100 % 100,
        _ => 0,
    } as u8;
    ((value / 10) << 4) | (value % 10)
}

/// The year, month and day that are `days` after the first of 1970.
fn date(mut days: u64) -> (u64, u64, u64) {
    const DAYS_IN_400_YEARS: u64 = 146_097;
    let (mut year, mut month) = (1970 + days / DAYS_IN_400_YEARS * 400, 1);
    days %= DAYS_IN_400_YEARS;
    loop {
        let length = match month {
            2 => 28 + u64::from(year % 4 == 0 && year % 100 != 0 || year % 400 == 0),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        };
        if days < length {
            return (year, month, days + 1);
        }
        (days, year, month) = (days - length, year + month / 12, month % 12 + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The dates are those of `date -u -d @SECONDS`.
    #[test]
    fn the_registers_give_the_date_in_decimal_digits() {
        let at = |time: u64| [0xf, 0xa, 9, 6, 4, 2, 0].map(|offset| read(offset, time - START));
        assert_eq!(at(1_000_000_000), [0x20, 0x01, 0x09, 0x09, 0x01, 0x46, 0x40]);
        assert_eq!(at(1_078_099_199), [0x20, 0x04, 0x02, 0x29, 0x23, 0x59, 0x59]);
        assert_eq!(at(4_107_542_400), [0x21, 0x00, 0x03, 0x01, 0x00, 0x00, 0x00]);
    }
}
