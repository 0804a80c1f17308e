// Package glome is the node's half of GLOME Login v2, by which the holder of a
// site's key approves one action on one host with a short code:
//
//	challenge = "v2/" base64url(prefix node-key [tag-prefix]) "/" message "/"
//	message   = escape([type ":"] host) "/" escape(action)
//	code      = base64url(the approver's tag over message)
//
// The other half is package approver.
package glome

import (
	"crypto/ecdh"
	"crypto/fips140"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"imp/internal/hint"
)

const (
	// KeyType is the first word of a public key.
	KeyType = "glome-v1"
	// KeySize is the size of a key, public or private.
	KeySize = 32
	// IndexFlag, in the prefix byte, says that the other bits are a key index.
	IndexFlag = 0x80
	// MinCodeLength is the fewest characters that Check accepts: 60 bits.
	MinCodeLength = 10
	// CodeLength is the length of a whole code.
	CodeLength = 44
)

// A PublicKey is an X25519 key, encoded as in RFC 7748.
type PublicKey [KeySize]byte

// A Message is what gets approved. An empty HostIDType means "hostname".
type Message struct{ HostIDType, HostID, Action string }

// ErrFIPS is the error for every key where only FIPS-approved algorithms may run.
var ErrFIPS = hint.New("GLOME needs X25519, which FIPS 140-only mode forbids", "use fips140=on, or do without approval")

// ParsePublicKey reads "glome-v1 BASE64", which a comment may follow.
func ParsePublicKey(text string) (PublicKey, error) {
	if fips140.Enforced() {
		return PublicKey{}, ErrFIPS
	}
	fields := strings.Fields(text)
	if len(fields) < 2 || fields[0] != KeyType {
		return PublicKey{}, hint.New(`public key is not "glome-v1 BASE64"`, `imp-client keygen glome prints one`)
	}
	raw, err := base64.URLEncoding.Strict().DecodeString(fields[1])
	if err != nil || len(raw) != KeySize {
		return PublicKey{}, errors.New("public key is not 32 bytes in padded URL-safe base64")
	}
	probe, err := ecdh.X25519().NewPrivateKey(raw) // any 32 bytes will do to try it
	if err != nil {
		return PublicKey{}, err
	}
	_, _, err = Exchange(probe, PublicKey(raw), "")
	return PublicKey(raw), err
}

// Exchange returns the tags over an encoded message in each direction. It
// refuses a peer's key that no private key has.
func Exchange(own *ecdh.PrivateKey, peer PublicKey, message string) (toPeer, fromPeer []byte, err error) {
	remote, err := ecdh.X25519().NewPublicKey(peer[:])
	if err != nil || peer[KeySize-1]&IndexFlag != 0 {
		return nil, nil, errors.New("public key has its top bit set, which no X25519 key has")
	}
	secret, err := own.ECDH(remote)
	if err != nil {
		return nil, nil, errors.New("public key is a low-order point, for which anyone can make the code")
	}
	tag := func(receiver, sender []byte) []byte {
		mac := hmac.New(sha256.New, slices.Concat(secret, receiver, sender))
		mac.Write([]byte("\x00" + message)) // the counter: each side sends one message
		return mac.Sum(nil)
	}
	self := own.PublicKey().Bytes()
	return tag(peer[:], self), tag(self, peer[:]), nil
}

// Trim removes the white space around text, and what a terminal puts around a paste.
func Trim(text string) string {
	return strings.TrimSpace(strings.NewReplacer("\x1b[200~", " ", "\x1b[201~", " ").Replace(text))
}

// The errors of Check.
var (
	ErrEmpty = errors.New("no approval code was given")
	ErrShort = errors.New("approval code is too short")
	ErrWrong = errors.New("approval code is wrong")
)

// Options choose among the forms of a challenge.
type Options struct {
	// KeyIndex names the approver's key by a number below 128. Nil names it by its high byte.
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
	prefix := server[KeySize-1]
	if o.KeyIndex != nil {
		prefix = IndexFlag | byte(*o.KeyIndex)
	}
	message, err := m.encode()
	if err != nil {
		return nil, err
	}
	tag, answer, err := Exchange(key, server, message)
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
	code = Trim(code)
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
	var out []byte
	for _, c := range []byte(s) {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("-._~!$&'()*+,;=:@", c) >= 0 {
			out = append(out, c)
		} else {
			out = fmt.Appendf(out, "%%%02X", c)
		}
	}
	return string(out)
}
