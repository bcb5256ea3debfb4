//! The areas that can be searched.

use std::ops::Range;

use super::cell::Extent;
use super::point::{EARTH_RADIUS, Point};

/// Lengths are in metres.
#[derive(Clone, Debug)]
pub enum Shape {
    Circle {
        radius: f64,
    },
    Box {
        half_width: f64,
        half_height: f64,
    },
    /// Its edges are straight lines on a map of longitude against latitude.
    Polygon(Vec<Point>),
}

fn span(values: impl Iterator<Item = f64>) -> Range<f64> {
    values.fold(f64::INFINITY..f64::NEG_INFINITY, |span, value| span.start.min(value)..span.end.max(value))
}

/// A point is inside if a line due east from it crosses an odd number of edges.
fn encloses(vertices: &[Point], point: Point) -> bool {
    let edges = vertices.iter().zip(vertices.iter().cycle().skip(1));
    let crossed = edges.filter(|(a, b)| {
        (a.latitude > point.latitude) != (b.latitude > point.latitude) && {
            let share = (point.latitude - a.latitude) / (b.latitude - a.latitude);
            point.longitude < a.longitude + share * (b.longitude - a.longitude)
        }
    });
    crossed.count() % 2 == 1
}

impl Shape {
    /// The distance from the centre to a point, if that lies in the shape.
    pub fn distance_within(&self, centre: Point, point: Point) -> Option<f64> {
        let is_inside = match self {
            Self::Circle { radius } => return Some(centre.distance(point)).filter(|distance| distance <= radius),
            Self::Box { half_width, half_height } => {
                point.distance_along_meridian(centre) <= *half_height
                    && point.distance(Point { longitude: centre.longitude, ..point }) <= *half_width
            }
            Self::Polygon(vertices) => encloses(vertices, point),
        };
        is_inside.then(|| centre.distance(point))
    }

    pub fn extent(&self, centre: Point) -> Extent {
        let (radius, half_width, half_height) = match self {
            Self::Circle { radius } => (*radius, *radius, *radius),
            Self::Box { half_width, half_height } => (half_width.hypot(*half_height), *half_width, *half_height),
            Self::Polygon(vertices) => return Self::polygon_extent(vertices, centre),
        };
        let tall = (half_height / EARTH_RADIUS).to_degrees();
        // The shape takes the most degrees on its side towards the pole.
        let wide = (half_width / EARTH_RADIUS / (centre.latitude.abs() + tall).to_radians().cos()).to_degrees();
        let around = |middle: f64, reach: f64| middle - reach..middle + reach;
        Extent { centre, radius, longitudes: around(centre.longitude, wide), latitudes: around(centre.latitude, tall) }
    }

    fn polygon_extent(vertices: &[Point], centre: Point) -> Extent {
        let longitudes = span(vertices.iter().map(|vertex| vertex.longitude));
        let latitudes = span(vertices.iter().map(|vertex| vertex.latitude));
        // Measured on the map, where the edges are straight, so that the cells are sure to cover the polygon.
        let reach = |span: &Range<f64>, middle: f64| (span.end - middle).max(middle - span.start).to_radians();
        let radius = EARTH_RADIUS * reach(&longitudes, centre.longitude).max(reach(&latitudes, centre.latitude));
        Extent { centre, radius, longitudes, latitudes }
    }
}

#[cfg(test)]
mod tests {
    use super::super::cell;
    use super::*;

    #[test]
    fn the_cells_of_a_shape_hold_every_point_in_it() {
        let mut rng = fastrand::Rng::with_seed(6);
        let mut inside = 0;
        for _ in 0..3000 {
            let degrees = 10f64.powf(rng.f64() * 5.0 - 4.0);
            let mut centre = Point { longitude: rng.f64() * 360.0 - 180.0, latitude: rng.f64() * 130.0 - 65.0 };
            let mut near = |point: Point| Point {
                longitude: (point.longitude + (rng.f64() * 2.0 - 1.0) * degrees + 540.0) % 360.0 - 180.0,
                latitude: point.latitude + (rng.f64() * 2.0 - 1.0) * degrees,
            };
            let (metres, vertices) = (degrees * 80_000.0, [centre; 4].map(&mut near));
            let scores = [centre; 10].map(|point| cell::score_of(near(point)));
            let shape = match rng.u8(..3) {
                0 => Shape::Circle { radius: metres },
                1 => Shape::Box { half_width: metres * rng.f64(), half_height: metres },
                _ => {
                    centre = Point::centre_of(&vertices);
                    Shape::Polygon(vertices.into())
                }
            };
            let ranges = shape.extent(centre).scores();
            for score in scores.iter().filter(|&&score| shape.distance_within(centre, cell::point_of(score)).is_some())
            {
                assert_eq!(ranges.iter().filter(|range| range.contains(score)).count(), 1, "{shape:?} at {centre:?}");
                inside += 1;
            }
        }
        assert!(inside > 5000);
    }
}
