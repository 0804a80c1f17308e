package glome

import (
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"testing"
)

func answer(k PrivateKey, text string) (string, error) {
	r, err := ParseRequest(text)
	if err != nil {
		return "", err
	}
	return k.Code(r)
}

func TestChallengesAsPeoplePasteThem(t *testing.T) {
	v := vectors[0]
	c := v.challenge
	for _, text := range []string{
		"https://approve.example.org/" + c,
		"https://example.org/api/v2/glome/v1/" + c,
		"https://example.org/v2/" + c,
		"https://example.org/?challenge=" + c,
		"Challenge: " + c + "\r\nCode: ",
		"<https://example.org/" + c + "?from=mail>",
		c[:1] + "\n" + c[1:30] + "\r\n    " + c[30:] + "\n",
		pasteStart + c + pasteEnd,
		c + "neither/shown/nor/approved/",
	} {
		if code, err := answer(v.approver, text); code != v.code {
			t.Errorf("%q: %q, %v", text, code, err)
		}
	}
}

func TestEveryTruncationIsNamed(t *testing.T) {
	for _, v := range vectors {
		for n := len("v2/"); n < len(v.challenge); n++ {
			if _, err := ParseRequest(v.challenge[:n]); !errors.Is(err, ErrCutShort) {
				t.Errorf("%s: %v", v.challenge[:n], err)
			}
		}
	}
}

func TestEveryTypoIsCaughtByATagPrefix(t *testing.T) {
	v := vectors[1]
	c := must(newChallenge(v.node.key, v.approver.Public(), v.message, Options{TagPrefix: 3})).String()
	for i := len("v2/R4"); i < len(c); i++ { // the prefix byte is outside the tag
		for _, typo := range []string{c[:i] + c[i+1:], c[:i] + "9" + c[i:], c[:i] + string(c[i]^1) + c[i+1:]} {
			if code, err := answer(v.approver, typo); err == nil {
				t.Errorf("%s gave the code %s", typo, code)
			}
		}
	}
}

func TestFaultsAreNamed(t *testing.T) {
	indexed, plain := vectors[0], vectors[1]
	start, _, _ := strings.Cut(plain.challenge, "myhost")
	tagged := must(newChallenge(plain.node.key, plain.approver.Public(), plain.message, Options{TagPrefix: 3})).String()
	for text, want := range map[string]string{
		"":                                  "no challenge found",
		plain.challenge[3:]:                 "no challenge found",
		"v3" + plain.challenge[2:]:          "no challenge found",
		"v1" + start[2:] + "v2/shell/root/": "v1 challenge",
		"https://example.org/v1/abc/h/a/":   "v1 challenge",
		"v2/AAAA/h/a/":                      "mistyped: the part after",
		"v2/" + strings.Repeat("A", 88) + "/h/a/": "mistyped: the part after",
		start + "a:b:c/x/":                        "more than one colon",
		start + "a:b%3Ac/x/":                      "more than one colon",
		start + "/x/":                             "empty",
		start + "h//":                             "empty",
		start + "h/%4/":                           "two hex digits",
		start + "h/%/":                            "two hex digits",
		start + "h%+1/a/":                         "two hex digits",
		start + "h/\x1b[2J/":                      "printable ASCII",
		start + "h/é/":                            "printable ASCII",
		"v2/S" + plain.challenge[4:]:              "wrong key: the challenge is not for " + plain.public,
		indexed.challenge:                         "wrong key, or the challenge is mistyped",
		strings.Replace(tagged, "sh/", "ls/", 1):  "mistyped: its tag does not match",
	} {
		if _, err := answer(plain.approver, text); !mentions(err, want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}

// spelled returns a challenge for a message as another encoder wrote it, and its code.
func spelled(approver PublicKey, encoded string) (challenge, code string) {
	node := vectors[0].node
	tag, reply, err := exchange(node.key, approver, encoded)
	if err != nil {
		panic(err)
	}
	public := node.Public()
	handshake := slices.Concat([]byte{approver.highByte()}, public[:], tag[:6])
	b64 := base64.URLEncoding.EncodeToString
	return "v2/" + b64(handshake) + "/" + encoded + "/", b64(reply)
}

var spellings = map[string]Message{
	"h/user=a%40b%3Ac": {"hostname", "h", "user=a@b:c"},   // Google's C
	"h/nodes=n[1-4]":   {"hostname", "h", "nodes=n[1-4]"}, // Google's Go
	"serial%3A7/a":     {"serial", "7", "a"},
	"h/%2fbin+%61":     {"hostname", "h", "/bin+a"},
	"v2/v1":            {"hostname", "v2", "v1"},
}

func TestOtherSpellingsAreTaggedAsReceived(t *testing.T) {
	approver := vectors[0].approver
	for encoded, want := range spellings {
		challenge, code := spelled(approver.Public(), encoded)
		r := must(ParseRequest(challenge))
		if got, err := approver.Code(r); got != code || r.Message() != want {
			t.Errorf("%s: %q, %q, %v; want %q, %q", encoded, r.Message(), got, err, want, code)
		}
	}
}

func FuzzParseRequest(f *testing.F) {
	for _, v := range vectors {
		f.Add("https://example.org/" + v.challenge)
	}
	f.Fuzz(func(t *testing.T, text string) {
		r, err := ParseRequest(text)
		if err != nil {
			return
		}
		// The bytes that get tagged must mean what is shown.
		challenge, _ := spelled(vectors[0].approver.Public(), r.encoded)
		again, err := ParseRequest(challenge)
		if err != nil || again.Message() != r.Message() {
			t.Fatalf("%q shows %q but tags %q: %v", text, r.Message(), r.encoded, err)
		}
		if _, err := r.Message().encode(); err != nil {
			t.Errorf("%q gives a message that no node can send: %v", text, err)
		}
	})
}

func FuzzParsePrivateKey(f *testing.F) {
	f.Add(vectors[0].approver.Bytes())
	f.Add([]byte(vectors[0].public))
	f.Fuzz(func(t *testing.T, file []byte) {
		if key, err := ParsePrivateKey(file); err == nil && (!slices.Equal(key.Bytes(), file) || key.Public().check() != nil) {
			t.Errorf("%x gives %x, public %s", file, key.Bytes(), key.Public())
		}
	})
}
