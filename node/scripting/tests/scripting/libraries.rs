use crate::check;

#[test]
fn json_is_written() {
    check(&[
        (
            r#"return cjson.encode({1, 'a/\n\1"', {}, {x = cjson.null}, false})"#,
            r#"[1,"a\/\n\u0001\"",{},{"x":null},false]"#,
        ),
        (
            "return cjson.encode({0.1, 1e14, 123456789012345, 1e-5, 0.0001, 1/3, 0})",
            "[0.1,1e+14,1.2345678901234e+14,1e-05,0.0001,0.33333333333333,0]",
        ),
        ("return cjson.encode({[1] = 1, [3] = 3})", "[1,null,3]"),
        ("return cjson.encode({[1.5] = 1})", r#"{"1.5":1}"#),
        ("return cjson.encode({[100] = 1})", "Cannot serialise table: excessively sparse array"),
        ("cjson.encode_sparse_array(true) return cjson.encode({[100] = 1})", r#"{"100":1}"#),
        ("return cjson.encode(1/0)", "Cannot serialise number: must not be NaN or Inf"),
        ("return cjson.encode({[true] = 1})", "Cannot serialise boolean: table key must be a number or string"),
        ("return cjson.encode(type)", "Cannot serialise function: type not supported"),
    ]);
}

#[test]
fn json_is_read() {
    check(&[
        (r#"return cjson.decode(' {"a\\tb": [1, -2e2, "\\u00e9\\ud83d\\ude00"]} ')['a\tb']"#, "*3 :1 :-200 $6 é😀"),
        ("return cjson.decode('[null]')[1] == cjson.null", ":1"),
        ("return cjson.decode('0x10')", ":16"),
        ("return cjson.decode('')", "Expected value but found T_END at character 1"),
        ("return cjson.decode('[1,]')", "Expected value but found T_ARR_END at character 4"),
        ("return cjson.decode('{1:2}')", "Expected object key string but found T_NUMBER at character 2"),
        ("return cjson.decode('1 2')", "Expected the end but found T_NUMBER at character 3"),
        ("return cjson.decode('what')", "Expected value but found invalid token at character 1"),
        (r#"return cjson.decode('"\\ud83d"')"#, "invalid unicode escape code at character 2"),
    ]);
}

#[test]
fn msgpack_uses_the_shortest_form_and_reads_it_back() {
    let cases = [
        ("127, 128, 256, 65536, 2^32", "7fcc80cd0100ce00010000cf0000000100000000"),
        ("-32, -33, -128, -129, -32769, -2^40", "e0d0dfd080d1ff7fd2ffff7fffd3ffffff0000000000"),
        ("0.5, 0.1, true", "ca3f000000cb3fb999999999999ac3"),
        ("{}, {1}, {a = 'b'}, {[2] = 1}", "90910181a161a162810201"),
    ];
    for (values, hex) in cases {
        let script = format!(
            "local packed = cmsgpack.pack({values}) assert(cmsgpack.pack(cmsgpack.unpack(packed)) == packed)
             return (packed:gsub('.', function(c) return ('%02x'):format(c:byte()) end))"
        );
        check(&[(&script, &format!(" {hex}"))]);
    }
    check(&[
        ("return {cmsgpack.unpack_limit('\\1\\2\\3', 1, 1)}", "*2 :2 :2"),
        ("return {cmsgpack.unpack_one('\\1')}", "*2 :-1 :1"),
    ]);
}

#[test]
fn structs_are_packed_and_read() {
    check(&[
        ("return {struct.pack('>hI3<H', -2, 1, 1):byte(1, -1)}", "*7 :255 :254 :0 :0 :1 :1 :0"),
        (
            "return {struct.unpack('>bdsBc0', struct.pack('>bdsBc0', -1, 3, 'hi', 2, 'yo'))}",
            "*5 :-1 :3 $2 hi $2 yo :16",
        ),
        ("return {struct.size('!bd'), struct.size('!4bd'), struct.size('bxd')}", "*3 :16 :12 :10"),
        ("return struct.unpack('i', 'abc')", "bad argument #2 to 'unpack' (data string too short)"),
        ("return struct.unpack('b', 'a', 2^63)", "data string too short"),
        ("return struct.pack('i99999999999', 1)", "integral size overflow"),
    ]);
}

#[test]
fn bits_wrap_at_32() {
    check(&[
        (
            "return {bit.tobit(2^32 + 5), bit.bnot(0), bit.lshift(1, 31), bit.rshift(-1, 28)}",
            "*4 :5 :-1 :-2147483648 :15",
        ),
        ("return {bit.arshift(-16, 2), bit.rol(1, 33), bit.bxor(1, 2, '7'), bit.bswap(1)}", "*4 :-4 :2 :4 :16777216"),
        ("return bit.tohex(255, 4) .. bit.tohex(65535, -2^31)", "00ff0000FFFF"),
    ]);
}

#[test]
fn a_seed_gives_the_numbers_of_redis() {
    check(&[("math.randomseed(10) return {math.random(1000), math.random(5, 500)}", "*2 :879 :399")]);
}
