//! The subcommands of `DEBUG` that give replies of a chosen form, to test clients with.

use slotwise_commands::args::Keyword;
use slotwise_commands::{Args, Result};
use slotwise_protocol::resp::Reply;

use crate::call::Call;
use crate::table::{Command, command};

pub fn subcommands() -> Vec<Command> {
    vec![
        command("protocol", 3, protocol).docs("type", "Returns a sample of a type of RESP3."),
        command("error", 3, error).docs("text", "Returns the text as an error."),
    ]
}

fn error(call: &mut Call, args: &Args) -> Result {
    call.reply.error(args[2]);
    Ok(())
}

/// The samples are those that the tests of clients expect.
fn protocol(call: &mut Call, args: &Args) -> Result {
    let reply = &mut *call.reply;
    match Keyword::of(args[2]).as_str() {
        "string" => reply.bulk("Hello World"),
        "integer" => reply.integer(12345),
        "double" => reply.double_text("3.141"),
        "bignum" => reply.big_number(b"1234567999999999999999999999999999999"),
        "null" => reply.null(),
        "array" => count_to_three(reply, Reply::array, |_, _| ()),
        "set" => count_to_three(reply, Reply::set, |_, _| ()),
        "map" => count_to_three(reply, Reply::map, |reply, number| reply.boolean(number == 1)),
        "attrib" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            reply.bulk("Some real reply following the attribute");
        }
        "push" if !reply.is_resp3() => return Err("ERR RESP2 is not supported by this command".into()),
        "push" => {
            reply.bulk("Some real reply following the push reply");
            call.session.client.send(call.server, |mail| mail.raw(b">2\r\n$17\r\nserver-cpu-usage\r\n:42\r\n"));
        }
        "verbatim" => reply.verbatim(b"txt", "This is a verbatim\nstring"),
        truth @ ("true" | "false") => reply.boolean(truth == "true"),
        _ => {
            return Err("ERR Wrong protocol type name. Please use one of the following: \
                        string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false"
                .into());
        }
    }
    Ok(())
}

fn count_to_three(reply: &mut Reply, open: fn(&mut Reply, usize), after_each: fn(&mut Reply, i64)) {
    open(reply, 3);
    for number in 0..3 {
        reply.integer(number);
        after_each(reply, number);
    }
}
