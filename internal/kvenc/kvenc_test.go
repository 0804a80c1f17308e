package kvenc

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"
)

func raw(s string) []byte { return []byte(strings.ReplaceAll(s, "|", "\x00")) }

const dblMax = "179769313486231570814527423731704356798070567525844996598917476803157260780028538760589558632766878171540458953514382464234321326889464182768467546703537516986049910576551282076245490090389328944075868508455133942304583236903222948165808559332123348274797826204144723168738177180919299881250404026184124858368.000000"

// vector checks both directions: value encodes as encoding, which decodes as back.
func vector[T comparable](t *testing.T, put func(*Object, string, T), get func(*Object, string) (T, error), value, back T, encoding string) {
	t.Helper()
	key, _, _ := strings.Cut(encoding, "|")
	var o Object
	put(&o, key, value)
	if got, err := o.Encode(); err != nil || !bytes.Equal(got, raw(encoding)) {
		t.Errorf("%s encodes as %q, %v", key, got, err)
	}
	decoded, err := Decode(raw(encoding))
	if err != nil {
		t.Fatal(key, err)
	}
	if got, err := get(decoded, key); err != nil || got != back {
		t.Errorf("%s decodes as %v, %v", key, got, err)
	}
}

func TestRFC38Vectors(t *testing.T) {
	for value, encoding := range map[string]string{
		"/bin:/usr/bin": "PATH|s/bin:/usr/bin|", "": "EMPTY_STRING|s|", "ƒuzzybunny": "JOB_ID_STRING|sƒuzzybunny|",
	} {
		vector(t, (*Object).PutString, (*Object).String, value, value, encoding)
	}
	for value, encoding := range map[int64]string{
		42: "INT_PLUS|i42|", -42: "INT_MINUS|i-42|",
		math.MaxInt64: "INT64_MAX|i9223372036854775807|", math.MinInt64: "INT64_MIN|i-9223372036854775808|",
	} {
		vector(t, (*Object).PutInt, (*Object).Int, value, value, encoding)
	}
	for value, encoding := range map[float64]string{
		3: "DOUBLE|d3.000000|", math.Inf(1): "DOUBLE_INF|dinf|",
		math.MaxFloat64: "DBL_MAX|d" + dblMax + "|", -math.MaxFloat64: "MINUS_DBL_MAX|d-" + dblMax + "|",
	} {
		vector(t, (*Object).PutDouble, (*Object).Double, value, value, encoding)
	}
	vector(t, (*Object).PutDouble, (*Object).Double, 2.2250738585072014e-308, 0, "DBL_MIN|d0.000000|")
	vector(t, (*Object).PutBool, (*Object).Bool, false, false, "FALSE|bfalse|")
	vector(t, (*Object).PutBool, (*Object).Bool, true, true, "TRUE|btrue|")
	at := time.Unix(1692370785, 0)
	vector(t, (*Object).PutTime, (*Object).Time, at.In(time.FixedZone("", 3600)), at.UTC(), "TIMESTAMP|t2023-08-18T14:59:45Z|")
}

var malformed = []string{
	"|sx|", "a|sx|a|sy|", "a|sx|a|i1|", "a|x1|", "a||", "a|", "a", "a|sx", "a|sx|b", "|", "\xff|sx|", "a|s\xff|",
	"a|i+1|", "a|i01|", "a|i-0|", "a|i|", "a|i 1|", "a|i1.0|", "a|i0x1|", "a|i1_0|", "a|i9223372036854775808|",
	"a|byes|", "a|bTrue|", "a|b1|", "a|b|",
	"a|d3|", "a|d3.0|", "a|d+3.000000|", "a|d1e3|", "a|dInf|", "a|dinfinity|", "a|dNaN|", "a|d03.000000|", "a|d9" + dblMax + "|",
	"a|t2023-08-18|", "a|t2023-08-18T14:59:45+00:00|", "a|t2023-08-18T14:59:45.5Z|", "a|t2023-02-30T00:00:00Z|", "a|t2023-08-18T4:59:45Z|",
}

func TestDecodeRefuses(t *testing.T) {
	for _, encoding := range malformed {
		if _, err := Decode(raw(encoding)); err == nil {
			t.Errorf("%q was accepted", encoding)
		}
	}
}

func TestEncodeRefuses(t *testing.T) {
	for name, put := range map[string]func(*Object){
		"empty key":    func(o *Object) { o.PutInt("", 1) },
		"NUL in key":   func(o *Object) { o.PutInt("a\x00", 1) },
		"NUL in value": func(o *Object) { o.PutString("a", "x\x00userid\x00i0") },
		"duplicate":    func(o *Object) { o.PutInt("a", 1); o.PutInt("a", 1) },
		"year 10000":   func(o *Object) { o.PutTime("a", time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC)) },
		"long key":     func(o *Object) { o.PutInt(strings.Repeat("k", MaxKey+1), 1) },
		"too large":    func(o *Object) { o.PutString("a", strings.Repeat("x", MaxSize-3)) },
	} {
		var o Object
		put(&o)
		o.PutBool("later", true)
		if got, err := o.Encode(); err == nil || len(got) > 0 {
			t.Errorf("%s: %.40q, %v", name, got, err)
		}
	}
}

func pairs(n int) (data []byte) {
	for i := range n {
		data = fmt.Appendf(data, "key%d\x00i%d\x00", i, i)
	}
	return data
}

func TestLimits(t *testing.T) {
	sized := func(n int) []byte { return raw("a|s" + strings.Repeat("x", n-4) + "|") }
	for _, c := range []struct {
		data []byte
		ok   bool
	}{{nil, true}, {sized(MaxSize), true}, {sized(MaxSize + 1), false}, {pairs(MaxPairs), true}, {pairs(MaxPairs + 1), false}} {
		if _, err := Decode(c.data); (err == nil) != c.ok || !c.ok && !strings.Contains(err.Error(), "limit") {
			t.Errorf("%d bytes: %v", len(c.data), err)
		}
	}
}

func TestNoImplicitConversion(t *testing.T) {
	o, _ := Decode(raw("s|s1|i|i1|d|d1.000000|b|btrue|t|t2023-08-18T14:59:45Z|"))
	for _, key := range []string{"s", "i", "d", "b", "t", "absent"} {
		_, s := o.String(key)
		_, i := o.Int(key)
		_, d := o.Double(key)
		_, b := o.Bool(key)
		_, at := o.Time(key)
		for as, err := range map[string]error{"s": s, "i": i, "d": d, "b": b, "t": at} {
			if (err == nil) != (as == key) || errors.Is(err, ErrMissing) != (key == "absent") {
				t.Errorf("%s read as %s: %v", key, as, err)
			}
		}
	}
}

func TestWhatIsEncodedDecodes(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 8))
	for range 5000 {
		var o Object
		n, text := int64(random.Uint64()), strings.Repeat(string(rune(1+random.IntN(0xd000))), random.IntN(3000))
		o.PutInt("n", n)
		o.PutString("s", text)
		o.PutDouble("any", math.Float64frombits(random.Uint64()))
		o.PutDouble("near", random.NormFloat64()*math.Pow10(random.IntN(25)-8))
		o.PutTime("t", time.Unix(random.Int64N(1<<37), 0))
		data, err := o.Encode()
		if err != nil {
			t.Fatal(err)
		}
		back, err := Decode(data)
		if err != nil {
			t.Fatal(err)
		}
		gotN, _ := back.Int("n")
		if gotText, _ := back.String("s"); gotN != n || gotText != text {
			t.Fatalf("%q came back changed", data)
		}
	}
}

// FuzzDecode holds that an object has one encoding: its values, put anew, give the input.
func FuzzDecode(f *testing.F) {
	for _, seed := range append(malformed, "s|sx|i|i-1|d|d-0.000000|n|d-nan|m|d-inf|b|btrue|t|t2023-08-18T14:59:45Z|") {
		f.Add(raw(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		o, err := Decode(data)
		if err != nil {
			return
		}
		var again Object
		for _, p := range o.Pairs() {
			switch p.Type {
			case String:
				v, _ := o.String(p.Key)
				again.PutString(p.Key, v)
			case Int:
				v, _ := o.Int(p.Key)
				again.PutInt(p.Key, v)
			case Double:
				v, _ := o.Double(p.Key)
				again.PutDouble(p.Key, v)
			case Bool:
				v, _ := o.Bool(p.Key)
				again.PutBool(p.Key, v)
			case Time:
				v, _ := o.Time(p.Key)
				again.PutTime(p.Key, v)
			}
		}
		if got, err := again.Encode(); err != nil || !bytes.Equal(got, data) {
			t.Fatalf("%q became %q, %v", data, got, err)
		}
	})
}

func BenchmarkDecode(b *testing.B) {
	inputs := [][]byte{pairs(16), pairs(1024), pairs(MaxPairs), raw("J|s" + strings.Repeat("x", 1<<20) + "|")}
	for _, data := range inputs {
		b.Run(strconv.Itoa(len(data)), func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			for b.Loop() {
				if _, err := Decode(data); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkEncode(b *testing.B) {
	for b.Loop() {
		var o Object
		o.PutInt("version", 1)
		o.PutString("mechanism", "munge")
		o.PutInt("userid", 1001)
		if _, err := o.Encode(); err != nil {
			b.Fatal(err)
		}
	}
}
