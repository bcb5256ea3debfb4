//! Geohashes. The map is halved in both directions `depth` times, and a cell's number interleaves its column and row.
//! So the places in any cell have neighbouring scores.

use std::ops::Range;

use super::point::{MAX_LATITUDE, MAX_LONGITUDE, Point};

/// The depth of a score, whose 52 bits are exact in a double.
const FULL_DEPTH: u32 = 26;
/// Half the equator in the Web Mercator projection, in metres.
const HALF_MAP: f64 = 20_037_726.37;
/// A cell and its neighbours, as steps east and north. Results that are not sorted come in this order, as in Redis.
const AROUND: [(i64, i64); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// Masks that spread the bits of a number over every other place, step by step.
const SPREADS: [u64; 6] = [
    0x0000_0000_ffff_ffff,
    0x0000_ffff_0000_ffff,
    0x00ff_00ff_00ff_00ff,
    0x0f0f_0f0f_0f0f_0f0f,
    0x3333_3333_3333_3333,
    0x5555_5555_5555_5555,
];

fn spread(number: u64) -> u64 {
    (1..6).fold(number, |bits, step| (bits | bits << (32 >> step)) & SPREADS[step])
}

fn gather(bits: u64) -> u64 {
    (0..5).rfold(bits & SPREADS[5], |bits, step| (bits | bits >> (16 >> step)) & SPREADS[step])
}

/// One of the equal parts into which the degrees from `-limit` to `limit` are cut: a column or a row.
#[derive(Clone, Copy, Debug)]
struct Band {
    index: u64,
    depth: u32,
    limit: f64,
}

impl Band {
    fn at(degrees: f64, limit: f64, depth: u32) -> Self {
        Self { index: ((degrees + limit) / (2.0 * limit) * f64::from(1 << depth)) as u64, depth, limit }
    }

    fn degrees(self) -> Range<f64> {
        let edge = |index: u64| -self.limit + index as f64 / f64::from(1 << self.depth) * (2.0 * self.limit);
        edge(self.index)..edge(self.index + 1)
    }

    fn middle(self) -> f64 {
        let Range { start, end } = self.degrees();
        ((start + end) / 2.0).clamp(-self.limit, self.limit)
    }

    /// Past the edge of the map it comes round to the other side.
    fn shifted(self, steps: i64) -> Self {
        if steps == 0 {
            self
        } else {
            Self { index: self.index.wrapping_add_signed(steps) % (1 << self.depth), ..self }
        }
    }

    fn covers_with_neighbours(self, span: &Range<f64>) -> bool {
        self.shifted(-1).degrees().start <= span.start && self.shifted(1).degrees().end >= span.end
    }

    /// Whether the span may reach into the band that lies this many steps away.
    fn reaches(self, steps: i64, span: &Range<f64>) -> bool {
        match steps {
            _ if self.depth == 1 => true,
            ..0 => span.start <= self.degrees().start,
            0 => true,
            _ => span.end >= self.degrees().end,
        }
    }
}

fn number(column: Band, row: Band) -> u64 {
    spread(column.index) << 1 | spread(row.index)
}

fn bands(point: Point, depth: u32) -> (Band, Band) {
    (Band::at(point.longitude, MAX_LONGITUDE, depth), Band::at(point.latitude, MAX_LATITUDE, depth))
}

pub fn score_of(point: Point) -> f64 {
    let (column, row) = bands(point, FULL_DEPTH);
    number(column, row) as f64
}

/// The middle of a score's cell. Any score gives some point on the map.
pub fn point_of(score: f64) -> Point {
    let bits = if score < 0.0 { (score as i64).cast_unsigned() } else { score as u64 };
    let middle = |bits, limit| Band { index: gather(bits), depth: FULL_DEPTH, limit }.middle();
    Point { longitude: middle(bits >> 1, MAX_LONGITUDE), latitude: middle(bits, MAX_LATITUDE) }
}

/// The usual text form, whose rows reach to the poles. The bits run out before its last letter.
pub fn standard_geohash(point: Point) -> [u8; 11] {
    const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
    let bits = number(bands(point, FULL_DEPTH).0, Band::at(point.latitude, 90.0, FULL_DEPTH));
    std::array::from_fn(|at| LETTERS[47usize.checked_sub(5 * at).map_or(0, |shift| bits >> shift & 31) as usize])
}

/// A part of the map, with its extent in degrees and in metres.
pub struct Extent {
    pub centre: Point,
    pub radius: f64,
    pub longitudes: Range<f64>,
    pub latitudes: Range<f64>,
}

impl Extent {
    /// The depth at which a cell is a few times as wide as the radius. Cells narrow towards the poles.
    fn depth(&self) -> u32 {
        let doublings = (0..FULL_DEPTH + 3).take_while(|&count| self.radius * f64::from(1 << count) < HALF_MAP).count();
        let narrowing = [66.0, 80.0].into_iter().filter(|&latitude| self.centre.latitude.abs() > latitude).count();
        (doublings.saturating_sub(1 + narrowing) as u32).clamp(1, FULL_DEPTH)
    }

    /// The scores of up to nine cells that together cover the extent.
    pub fn scores(&self) -> Vec<Range<f64>> {
        let (mut column, mut row) = bands(self.centre, self.depth());
        let is_covered = column.covers_with_neighbours(&self.longitudes) && row.covers_with_neighbours(&self.latitudes);
        if !is_covered && column.depth > 1 {
            (column, row) = bands(self.centre, column.depth - 1);
        }
        let mut ranges = Vec::with_capacity(AROUND.len());
        for (east, north) in AROUND {
            let cell = number(column.shifted(east), row.shifted(north));
            let [start, end] = [cell, cell + 1].map(|cell| (cell << (2 * (FULL_DEPTH - column.depth))) as f64);
            let is_reached = column.reaches(east, &self.longitudes) && row.reaches(north, &self.latitudes);
            if is_reached && !ranges.contains(&(start..end)) {
                ranges.push(start..end);
            }
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_score_keeps_a_point_to_within_half_a_metre() {
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..1000 {
            let point = Point { longitude: rng.f64() * 360.0 - 180.0, latitude: rng.f64() * 170.0 - 85.0 };
            assert!(point_of(score_of(point)).distance(point) < 0.5);
        }
    }
}
