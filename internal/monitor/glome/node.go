package glome

import (
	"crypto/ecdh"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
)

const (
	// MinCodeLength is the fewest characters that Check accepts: 60 bits.
	MinCodeLength = 10
	// CodeLength is the length of a whole code.
	CodeLength = 44
	// MaxKeyIndex is the highest index that a challenge can name.
	MaxKeyIndex = 127
)

// A constError needs no initialisation when the program starts.
type constError string

func (e constError) Error() string { return string(e) }

// The errors of Check.
const (
	ErrEmpty = constError("no approval code was given")
	ErrShort = constError("approval code is too short")
	ErrWrong = constError("approval code is wrong")
)

// Options choose among the forms of a challenge.
type Options struct {
	// KeyIndex names the approver's key by number. Nil names it by its high byte.
	KeyIndex *int
	// TagPrefix is how many bytes of the message's tag to include, up to 32. They
	// let the approver notice a mistyped challenge. Multiples of 3 need no padding.
	TagPrefix int
}

// A Challenge awaits one code. It keeps no private key.
type Challenge struct {
	text  string
	code  string
	tried bool
}

// NewChallenge asks the holder of server's private key to approve m. Each
// challenge has a fresh key, so no code answers two.
func NewChallenge(server PublicKey, m Message, o Options) (*Challenge, error) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	return newChallenge(key, server, m, o)
}

func newChallenge(key *ecdh.PrivateKey, server PublicKey, m Message, o Options) (*Challenge, error) {
	prefix := server.highByte()
	if o.KeyIndex != nil {
		if *o.KeyIndex < 0 || *o.KeyIndex > MaxKeyIndex {
			return nil, errors.New("key index is not between 0 and 127")
		}
		prefix = indexFlag | byte(*o.KeyIndex)
	}
	if o.TagPrefix < 0 || o.TagPrefix > sha256.Size {
		return nil, errors.New("tag prefix is not between 0 and 32 bytes")
	}
	message, err := m.encode()
	if err != nil {
		return nil, err
	}
	tag, answer, err := exchange(key, server, message)
	if err != nil {
		return nil, err
	}
	handshake := slices.Concat([]byte{prefix}, key.PublicKey().Bytes(), tag[:o.TagPrefix])
	return &Challenge{
		text: "v2/" + base64.URLEncoding.EncodeToString(handshake) + "/" + message + "/",
		code: base64.URLEncoding.EncodeToString(answer),
	}, nil
}

// String returns the challenge: printable ASCII without spaces, "v2/…/".
func (c *Challenge) String() string { return c.text }

// Check accepts the right code, or its first minLength characters or more, with
// any white space and paste markers around it. minLength is held between
// MinCodeLength and CodeLength. A challenge allows one attempt: after it, even
// the right code is ErrWrong.
func (c *Challenge) Check(code string, minLength int) error {
	spent := c.tried
	c.tried = true
	code = strings.TrimSpace(withoutPasteMarkers(code))
	switch {
	case code == "":
		return ErrEmpty
	case len(code) < min(max(minLength, MinCodeLength), CodeLength):
		return ErrShort
	case spent || len(code) > len(c.code):
		return ErrWrong
	// Text is compared, since decoding would drop bits of the last character.
	case subtle.ConstantTimeCompare([]byte(code), []byte(c.code[:len(code)])) != 1:
		return ErrWrong
	}
	return nil
}

func (m Message) encode() (string, error) {
	switch {
	case m.HostID == "" || m.Action == "":
		return "", errors.New("a challenge needs a host id and an action")
	case strings.Contains(m.HostID, ":") || strings.Contains(m.HostIDType, ":"):
		return "", errors.New(`host id and host id type must not contain ":"`)
	}
	host := m.HostID
	if m.HostIDType != "" {
		host = m.HostIDType + ":" + host
	}
	return escape(host) + "/" + escape(m.Action), nil
}

// escape percent-encodes each byte that RFC 3986 does not allow in a path segment.
func escape(s string) string {
	const digits = "0123456789ABCDEF"
	out := make([]byte, 0, len(s))
	for _, c := range []byte(s) {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("-._~!$&'()*+,;=:@", c) >= 0 {
			out = append(out, c)
		} else {
			out = append(out, '%', digits[c>>4], digits[c&15])
		}
	}
	return string(out)
}
