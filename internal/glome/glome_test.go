package glome

import (
	"crypto/ecdh"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"strings"
	"testing"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func keyFromHex(s string) *ecdh.PrivateKey {
	return must(ecdh.X25519().NewPrivateKey(must(hex.DecodeString(s))))
}

func spell(k PublicKey) string { return KeyType + " " + base64.URLEncoding.EncodeToString(k[:]) }

// The published GLOME Login v2 vectors.
var vectors = []struct {
	node                    *ecdh.PrivateKey
	message                 Message
	options                 Options
	public, challenge, code string
}{{
	keyFromHex("77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a"),
	Message{"mytype", "myhost", "root"},
	Options{KeyIndex: new(0), TagPrefix: 3},
	"glome-v1 3p7bfXt9wbTTW2HC7OQ1Nz-DQ8hbeGdNrfx-FG-IK08=",
	"v2/gIUg8AmJMKdUdIt93LQ-91oNvzoNJjga9OukqY6qm05qlyPH/mytype:myhost/root/",
	"BB4BYjXonlIRtXZORkQ5bF5xTZwW6o60ylqfCuyAHTQ=",
}, {
	keyFromHex(strings.Repeat("fee1dead", 8)),
	Message{"", "myhost", "exec=/bin/sh"},
	Options{},
	"glome-v1 0baUG7oSC80THzNdoVd42caNrdOYrmHPjn2USE7mVkc=",
	"v2/R4cvQ1u4uJ0OOtYqouURB07hleHDnvaogAFBi-ZW48N2/myhost/exec=%2Fbin%2Fsh/",
	"ZmxczN4x3g4goXu-A2AuuEEVftgS6xM-6gYj-dRrlis=",
}}

func TestVectors(t *testing.T) {
	for _, v := range vectors {
		c := must(newChallenge(v.node, must(ParsePublicKey(v.public)), v.message, v.options))
		if c.String() != v.challenge {
			t.Errorf("challenge %s, want %s", c, v.challenge)
		}
		if err := c.Check(v.code, CodeLength); err != nil {
			t.Errorf("%s: %v", c, err)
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
	} {
		key, err := ParsePublicKey(text)
		if want == "" && spell(key) != good || want != "" && !mentions(err, want) {
			t.Errorf("%q: got %x, %v; want %q", text, key, err, want)
		}
	}
}

func mentions(err error, text string) bool { return err != nil && strings.Contains(err.Error(), text) }

func TestKeysThatNobodyHoldsAreRefused(t *testing.T) {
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
		if _, err := ParsePublicKey(spell(key)); !mentions(err, "low-order") {
			t.Errorf("%s: %v", point, err)
		}
	}
	if _, err := ParsePublicKey(spell(PublicKey{0: 9, 31: 0x80})); !mentions(err, "top bit") {
		t.Error(err)
	}
}

func TestNewChallengeRefuses(t *testing.T) {
	for _, c := range []struct {
		m    Message
		want string
	}{
		{Message{"", "a:b", "a"}, `":"`},
		{Message{"a:b", "h", "a"}, `":"`},
		{Message{"t", "", "a"}, "needs a host"},
		{Message{"t", "h", ""}, "needs a host"},
	} {
		if _, err := NewChallenge(must(ParsePublicKey(vectors[0].public)), c.m, Options{}); !mentions(err, c.want) {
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
		challenge := must(newChallenge(v.node, must(ParsePublicKey(v.public)), v.message, v.options))
		if err := challenge.Check(c.code, c.minLength); !errors.Is(err, c.want) {
			t.Errorf("%q, at least %d: %v, want %v", c.code, c.minLength, err, c.want)
		}
		if err := challenge.Check(v.code, 0); !errors.Is(err, ErrWrong) {
			t.Errorf("second attempt after %q: %v", c.code, err)
		}
	}
}

func TestEscape(t *testing.T) {
	const in, want = "aZ09-._~!$&'()*+,;=:@ /%?#[]\"\\\n\x00é", "aZ09-._~!$&'()*+,;=:@%20%2F%25%3F%23%5B%5D%22%5C%0A%00%C3%A9"
	if got := escape(in); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzParsePublicKey(f *testing.F) {
	f.Add(vectors[0].public + " comment")
	f.Fuzz(func(t *testing.T, text string) {
		key, err := ParsePublicKey(text)
		if err != nil {
			return
		}
		if want := strings.Join(strings.Fields(text)[:2], " "); spell(key) != want {
			t.Errorf("%q is a second spelling of %s", want, spell(key))
		}
	})
}

func FuzzCheck(f *testing.F) {
	right := vectors[0].code
	f.Add("\x1b[200~"+right[:12]+"\x1b[201~", 0)
	f.Fuzz(func(t *testing.T, code string, minLength int) {
		c := Challenge{code: right}
		if c.Check(code, minLength) == nil && !strings.Contains(code, right[:min(max(minLength, 10), 44)]) {
			t.Errorf("accepted %q", code)
		}
	})
}
