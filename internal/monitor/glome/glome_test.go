package glome

import (
	"crypto/ecdh"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"strings"
	"testing"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func keyFromHex(s string) PrivateKey { return must(ParsePrivateKey(must(hex.DecodeString(s)))) }

// The published GLOME Login v2 vectors.
var vectors = []struct {
	node, approver          PrivateKey
	message                 Message
	options                 Options
	public, challenge, code string
}{{
	keyFromHex("77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a"),
	keyFromHex("5dab087e624a8a4b79e17f8b83800ee66f3bb1292618b6fd1c2f8b27ff88e0eb"),
	Message{"mytype", "myhost", "root"},
	Options{KeyIndex: new(0), TagPrefix: 3},
	"glome-v1 3p7bfXt9wbTTW2HC7OQ1Nz-DQ8hbeGdNrfx-FG-IK08=",
	"v2/gIUg8AmJMKdUdIt93LQ-91oNvzoNJjga9OukqY6qm05qlyPH/mytype:myhost/root/",
	"BB4BYjXonlIRtXZORkQ5bF5xTZwW6o60ylqfCuyAHTQ=",
}, {
	keyFromHex(strings.Repeat("fee1dead", 8)),
	keyFromHex(strings.Repeat("b105f00d", 8)),
	Message{"", "myhost", "exec=/bin/sh"},
	Options{},
	"glome-v1 0baUG7oSC80THzNdoVd42caNrdOYrmHPjn2USE7mVkc=",
	"v2/R4cvQ1u4uJ0OOtYqouURB07hleHDnvaogAFBi-ZW48N2/myhost/exec=%2Fbin%2Fsh/",
	"ZmxczN4x3g4goXu-A2AuuEEVftgS6xM-6gYj-dRrlis=",
}}

func TestVectors(t *testing.T) {
	for _, v := range vectors {
		if got := v.approver.Public().String(); got != v.public {
			t.Errorf("public key %s, want %s", got, v.public)
		}
		c := must(newChallenge(v.node.key, must(ParsePublicKey(v.public)), v.message, v.options))
		if c.String() != v.challenge {
			t.Errorf("challenge %s, want %s", c, v.challenge)
		}
		if err := c.Check(v.code, CodeLength); err != nil {
			t.Errorf("%s: %v", c, err)
		}
		if code, err := v.approver.Code(must(ParseRequest(v.challenge))); code != v.code {
			t.Errorf("code %q, %v; want %s", code, err, v.code)
		}
	}
}

func TestParsePublicKey(t *testing.T) {
	good := vectors[0].public
	for text, want := range map[string]string{
		good + " site key, 2026\n":           "",
		strings.Replace(good, " ", "\t", 1):  "",
		"":                                   "is not \"glome-v1",
		"glome-v1":                           "is not \"glome-v1",
		good[len("glome-v1 "):]:              "is not \"glome-v1",
		"x" + good:                           "is not \"glome-v1",
		strings.TrimSuffix(good, "="):        "32 bytes",
		strings.ReplaceAll(good, "z-", "z+"): "32 bytes",
		strings.Replace(good, "8=", "9=", 1): "32 bytes",
		"glome-v1 AAAA":                      "32 bytes",
		PublicKey{0: 9, 31: 0x80}.String():   "top bit",
	} {
		key, err := ParsePublicKey(text)
		if want == "" && key.String() != good || want != "" && !mentions(err, want) {
			t.Errorf("%q: got %s, %v; want %q", text, key, err, want)
		}
	}
}

func mentions(err error, text string) bool { return err != nil && strings.Contains(err.Error(), text) }

func TestLowOrderKeysAreRefusedInBothRoles(t *testing.T) {
	v := vectors[0]
	for _, point := range []string{
		strings.Repeat("00", 32),
		"01" + strings.Repeat("00", 31),
		"e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
		"5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157",
		"ec" + strings.Repeat("ff", 30) + "7f",
		"ed" + strings.Repeat("ff", 30) + "7f",
		"ee" + strings.Repeat("ff", 30) + "7f",
	} {
		key := PublicKey(must(hex.DecodeString(point)))
		if _, err := v.node.key.ECDH(must(ecdh.X25519().NewPublicKey(key[:]))); err == nil {
			t.Fatalf("%s is not of low order", point)
		}
		_, parsed := ParsePublicKey(key.String())
		_, asked := NewChallenge(key, v.message, Options{})
		_, answered := v.approver.Code(&Request{prefix: indexFlag, node: key, encoded: "h/a"})
		for _, err := range []error{parsed, asked, answered} {
			if !mentions(err, "low-order") {
				t.Errorf("%s: %v", point, err)
			}
		}
	}
}

func TestNewChallengeRefuses(t *testing.T) {
	good := Message{"", "h", "a"}
	for _, c := range []struct {
		m    Message
		o    Options
		want string
	}{
		{Message{"", "a:b", "a"}, Options{}, `":"`},
		{Message{"a:b", "h", "a"}, Options{}, `":"`},
		{Message{"t", "", "a"}, Options{}, "needs a host"},
		{Message{"t", "h", ""}, Options{}, "needs a host"},
		{good, Options{KeyIndex: new(-1)}, "key index"},
		{good, Options{KeyIndex: new(128)}, "key index"},
		{good, Options{TagPrefix: -1}, "tag prefix"},
		{good, Options{TagPrefix: 33}, "tag prefix"},
	} {
		if _, err := NewChallenge(vectors[0].approver.Public(), c.m, c.o); !mentions(err, c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestCheck(t *testing.T) {
	v := vectors[0]
	for _, c := range []struct {
		code      string
		minLength int
		want      error
	}{
		{v.code[:10], 0, nil},
		{v.code[:43], 10, nil},
		{v.code, 1000, nil},
		{" \t" + v.code[:11] + "\r\n", 11, nil},
		{" \x1b[200~ " + v.code + "\n\x1b[201~\n", 10, nil},
		{"", 0, ErrEmpty},
		{"\x1b[200~ \x1b[201~\n", 0, ErrEmpty},
		{v.code[:9], -1, ErrShort},
		{v.code[:9] + "     ", 9, ErrShort},
		{v.code[:19], 20, ErrShort},
		{v.code[:9] + "m", 10, ErrWrong}, // differs only in bits that decoding would drop
		{v.code[:20] + "!", 10, ErrWrong},
		{v.code[:10] + " " + v.code[10:], 10, ErrWrong},
		{v.code[1:], 10, ErrWrong},
		{v.code + "=", 10, ErrWrong},
		{strings.ToLower(v.code), 10, ErrWrong},
		{vectors[1].code, 10, ErrWrong},
	} {
		challenge := must(newChallenge(v.node.key, v.approver.Public(), v.message, v.options))
		if err := challenge.Check(c.code, c.minLength); !errors.Is(err, c.want) {
			t.Errorf("%q, at least %d: %v, want %v", c.code, c.minLength, err, c.want)
		}
		if err := challenge.Check(v.code, 0); !errors.Is(err, ErrWrong) {
			t.Errorf("second attempt after %q: %v", c.code, err)
		}
	}
}

func TestACodeAnswersOneChallenge(t *testing.T) {
	v := vectors[0]
	first := must(NewChallenge(v.approver.Public(), v.message, v.options))
	second := must(NewChallenge(v.approver.Public(), v.message, v.options))
	code := must(v.approver.Code(must(ParseRequest(first.String()))))
	if a, b := first.Check(code, 0), second.Check(code, 0); a != nil || !errors.Is(b, ErrWrong) {
		t.Errorf("its own challenge: %v; another: %v", a, b)
	}
}

func TestEscape(t *testing.T) {
	const in, want = "aZ09-._~!$&'()*+,;=:@ /%?#[]\"\\\n\x00é", "aZ09-._~!$&'()*+,;=:@%20%2F%25%3F%23%5B%5D%22%5C%0A%00%C3%A9"
	if got := escape(in); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

// randomExchange favours the characters that have a meaning in a challenge.
func randomExchange(r *rand.Rand) (Message, Options) {
	text := func(least int) (s string) {
		pieces := []string{"/", "%", "%2F", ":", "v2", "v1", " ", "@", "[", "a", "hostname"}
		for range least + r.IntN(4) {
			if r.IntN(3) == 0 {
				s += string([]byte{byte(r.IntN(256))})
			} else {
				s += pieces[r.IntN(len(pieces))]
			}
		}
		return s
	}
	o := Options{TagPrefix: r.IntN(33)}
	if r.IntN(2) == 0 {
		o.KeyIndex = new(r.IntN(MaxKeyIndex + 1))
	}
	return Message{strings.ReplaceAll(text(0), ":", ";"), strings.ReplaceAll(text(1), ":", ";"), text(1)}, o
}

func TestEncodingIsABijection(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	approver := vectors[1].approver
	owners := map[string]Message{}
	for range 1000 {
		m, o := randomExchange(r)
		c := must(NewChallenge(approver.Public(), m, o))
		request, err := ParseRequest(c.String())
		if err != nil {
			t.Fatalf("%s: %v", c, err)
		}
		if other, seen := owners[request.encoded]; seen && other != m {
			t.Fatalf("%q and %q are both %s", m, other, request.encoded)
		}
		owners[request.encoded] = m
		if m.HostIDType == "" {
			m.HostIDType = "hostname"
		}
		if request.Message() != m {
			t.Fatalf("%s decodes to %q, want %q", c, request.Message(), m)
		}
		if err := c.Check(must(approver.Code(request)), CodeLength); err != nil {
			t.Fatalf("%s: %v", c, err)
		}
	}
}

func FuzzParsePublicKey(f *testing.F) {
	f.Add(vectors[0].public + " comment")
	f.Fuzz(func(t *testing.T, text string) {
		key, err := ParsePublicKey(text)
		if err != nil {
			return
		}
		if want := strings.Join(strings.Fields(text)[:2], " "); key.String() != want {
			t.Errorf("%q is a second spelling of %s", want, key)
		}
		if _, err := NewChallenge(key, vectors[0].message, Options{}); err != nil {
			t.Errorf("%s parses but is unusable: %v", key, err)
		}
	})
}

func FuzzCheck(f *testing.F) {
	right := vectors[0].code
	f.Add(pasteStart+right[:12]+pasteEnd, 0)
	f.Fuzz(func(t *testing.T, code string, minLength int) {
		c := Challenge{code: right}
		if c.Check(code, minLength) == nil && !strings.Contains(code, right[:min(max(minLength, 10), 44)]) {
			t.Errorf("accepted %q", code)
		}
	})
}
