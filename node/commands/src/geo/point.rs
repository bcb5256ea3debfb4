//! Points on a sphere, and distances between them.

use crate::{Result, args};

/// In metres. It is the figure that Redis uses.
pub const EARTH_RADIUS: f64 = 6_372_797.560_856;
pub const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator projection ends.
pub const MAX_LATITUDE: f64 = 85.051_128_78;

/// In degrees.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn parse(longitude: &[u8], latitude: &[u8]) -> Result<Self> {
        let (longitude, latitude) = (args::double(longitude)?, args::double(latitude)?);
        if longitude.abs() > MAX_LONGITUDE || latitude.abs() > MAX_LATITUDE {
            return Err(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into());
        }
        Ok(Self { longitude, latitude })
    }

    /// Metres to the other point's latitude, going due north or south.
    pub fn distance_along_meridian(self, other: Self) -> f64 {
        EARTH_RADIUS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// Metres along a great circle, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.distance_along_meridian(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        // Rounding can take the sum past 1 for opposite points, and a distance must never be NaN.
        2.0 * EARTH_RADIUS * (along * along + narrowing * across * across).min(1.0).sqrt().asin()
    }

    /// The point above the average of these, taken in space.
    pub fn centre_of(points: &[Self]) -> Self {
        let sums = points.iter().fold([0.0; 3], |[x, y, z], point| {
            let (longitude, latitude) = (point.longitude.to_radians(), point.latitude.to_radians());
            [x + latitude.cos() * longitude.cos(), y + latitude.cos() * longitude.sin(), z + latitude.sin()]
        });
        let ([x, y, z], degree) = (sums.map(|sum| sum / points.len() as f64), 1f64.to_radians());
        Self { longitude: y.atan2(x) / degree, latitude: z.atan2((x * x + y * y).sqrt()) / degree }
    }
}
