//! The arguments of the six commands that search.

use slotwise_protocol::number::{parse_double, parse_integer};
use slotwise_store::types::SortedSet;

use super::point::Point;
use super::shape::Shape;
use super::{locate, unit};
use crate::args::{self, Words};
use crate::{Args, Error, Result};

/// The families of commands differ in where the area is given, and in how a result can be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Radius { by_member: bool, may_store: bool },
    Search,
    SearchStore,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Nearest,
    Farthest,
}

#[derive(Debug, Default)]
pub struct Query<'a> {
    pub centre: Point,
    pub shape: Option<Shape>,
    /// The metres in the unit of distances.
    pub unit: f64,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// The first matches will do, in place of the nearest.
    pub any: bool,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_position: bool,
    pub destination: Option<&'a [u8]>,
    pub store_distance: bool,
    from_member: bool,
    from_point: bool,
}

impl<'a> Query<'a> {
    /// `set` is the one to search. Without it the arguments are only checked.
    pub fn parse(form: Form, args: &'a Args<'a>, set: Option<&SortedSet>) -> Result<Self> {
        let mut query = Self { unit: 1.0, ..Self::default() };
        let mut words = Words(&args[2..]);
        match form {
            Form::Radius { by_member: true, .. } if set.is_none() => _ = words.values(3)?,
            Form::Radius { by_member, .. } => {
                if by_member { query.centre_on_member(&mut words, set) } else { query.centre_on_point(&mut words) }?;
                query.by_radius(&mut words)?;
            }
            Form::Search => {}
            Form::SearchStore => (query.destination, words) = (Some(args[1]), Words(&args[3..])),
        }
        while let Some(option) = words.keyword() {
            query.take_option(option.as_str(), &mut words, form, set)?;
        }
        query.check(form, args[0])?;
        Ok(query)
    }

    fn take_option(&mut self, option: &str, words: &mut Words<'a>, form: Form, set: Option<&SortedSet>) -> Result {
        match (option, form) {
            ("withdist", _) => self.with_distance = true,
            ("withhash", _) => self.with_hash = true,
            ("withcoord", _) => self.with_position = true,
            ("any", _) => self.any = true,
            ("asc", _) => self.order = Some(Order::Nearest),
            ("desc", _) => self.order = Some(Order::Farthest),
            ("count", _) => {
                let count = usize::try_from(words.integer()?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or("ERR COUNT must be > 0")?);
            }
            ("store" | "storedist", Form::Radius { may_store: true, .. }) => {
                (self.destination, self.store_distance) = (Some(words.value()?), option == "storedist");
            }
            ("storedist", Form::SearchStore) => self.store_distance = true,
            (_, Form::Search | Form::SearchStore) => self.take_area(option, words, set)?,
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    /// An option can be repeated, but not be joined by its rival. A polygon has its own centre.
    fn take_area(&mut self, option: &str, words: &mut Words<'a>, set: Option<&SortedSet>) -> Result {
        match (option, &self.shape) {
            ("frommember" | "fromlonlat", Some(Shape::Polygon(_))) => Err(Error::SYNTAX),
            ("frommember", _) if !self.from_point => self.centre_on_member(words, set),
            ("fromlonlat", _) if !self.from_member => self.centre_on_point(words),
            ("byradius", None | Some(Shape::Circle { .. })) => self.by_radius(words),
            ("bybox", None | Some(Shape::Box { .. })) => self.by_box(words),
            ("bypolygon", None | Some(Shape::Polygon(_))) if !self.from_member && !self.from_point => {
                self.by_polygon(words)
            }
            _ => Err(Error::SYNTAX),
        }
    }

    fn centre_on_member(&mut self, words: &mut Words, set: Option<&SortedSet>) -> Result {
        let member = words.value()?;
        if let Some(set) = set {
            let absent = || format!("ERR member {} does not exist", args::shown(member));
            self.centre = locate(set, member).ok_or_else(absent)?;
        }
        self.from_member = true;
        Ok(())
    }

    fn centre_on_point(&mut self, words: &mut Words) -> Result {
        let values = words.values(2)?;
        (self.centre, self.from_point) = (Point::parse(values[0], values[1])?, true);
        Ok(())
    }

    fn by_radius(&mut self, words: &mut Words) -> Result {
        let values = words.values(2)?;
        let radius = parse_double(values[0]).ok_or("ERR need numeric radius")?;
        if radius < 0.0 {
            return Err("ERR radius cannot be negative".into());
        }
        self.unit = unit(values[1])?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn by_box(&mut self, words: &mut Words) -> Result {
        let values = words.values(3)?;
        let width = parse_double(values[0]).ok_or("ERR need numeric width")?;
        let height = parse_double(values[1]).ok_or("ERR need numeric height")?;
        if width < 0.0 || height < 0.0 {
            return Err("ERR height or width cannot be negative".into());
        }
        self.unit = unit(values[2])?;
        self.shape = Some(Shape::Box { half_width: width * self.unit / 2.0, half_height: height * self.unit / 2.0 });
        Ok(())
    }

    fn by_polygon(&mut self, words: &mut Words) -> Result {
        if words.0.len() < 2 {
            return Err(Error::SYNTAX);
        }
        let count = parse_integer(words.value()?).and_then(|count| i32::try_from(count).ok());
        let count = usize::try_from(count.ok_or("ERR invalid number of vertices")?).ok().filter(|&count| count >= 3);
        let values = count.and_then(|count| words.values(2 * count).ok());
        let values = values.ok_or("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices")?;
        let vertices = values.chunks_exact(2).map(|pair| Point::parse(pair[0], pair[1])).collect::<Result<Vec<_>>>()?;
        self.centre = Point::centre_of(&vertices);
        self.shape = Some(Shape::Polygon(vertices));
        Ok(())
    }

    /// How many things the reply tells of each place besides its name.
    pub fn details(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_position)
    }

    fn check(&self, form: Form, name: &[u8]) -> Result {
        let exactly_one =
            |of| Err(format!("ERR exactly one of {of} can be specified for {}", args::shown(name)).into());
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        if self.destination.is_some() && self.details() > 0 {
            let storing = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(format!("ERR {storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options").into())
        } else if is_search && !(self.from_member || self.from_point || matches!(self.shape, Some(Shape::Polygon(_)))) {
            exactly_one("FROMMEMBER or FROMLONLAT")
        } else if is_search && self.shape.is_none() {
            exactly_one("BYRADIUS, BYBOX and BYPOLYGON")
        } else if self.any && self.count.is_none() {
            Err("ERR the ANY argument requires COUNT argument".into())
        } else {
            Ok(())
        }
    }
}
