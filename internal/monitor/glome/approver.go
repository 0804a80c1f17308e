package glome

import (
	"crypto/ecdh"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// PrivateKeySize is the size of a key file.
const PrivateKeySize = keySize

// ErrCutShort is wrapped by the error for text that more text could make a challenge.
const ErrCutShort = constError("challenge is cut short")

// A PrivateKey is the approver's.
type PrivateKey struct{ key *ecdh.PrivateKey }

// GenerateKey makes a new key.
func GenerateKey() (PrivateKey, error) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	return PrivateKey{key}, err
}

// ParsePrivateKey reads a key file as Google's glome tool writes it: 32 raw bytes.
func ParsePrivateKey(file []byte) (PrivateKey, error) {
	switch {
	case strings.HasPrefix(string(file), keyType+" "):
		return PrivateKey{}, errors.New("this is a public key; hint: give the file that imp-client keygen glome wrote")
	case len(file) != PrivateKeySize:
		return PrivateKey{}, errors.New("not a GLOME private key, which is exactly 32 raw bytes")
	}
	key, err := ecdh.X25519().NewPrivateKey(file)
	return PrivateKey{key}, err
}

// Bytes is the inverse of ParsePrivateKey.
func (k PrivateKey) Bytes() []byte { return k.key.Bytes() }

// Public returns the key that nodes are configured with.
func (k PrivateKey) Public() PublicKey { return PublicKey(k.key.PublicKey().Bytes()) }

// A Request is a challenge as the approver received it.
type Request struct {
	message   Message
	encoded   string // as received: encoders differ, and a node tags its own spelling
	prefix    byte
	node      PublicKey
	tagPrefix []byte
}

// Message returns what a code for r approves.
func (r *Request) Message() Message { return r.message }

// ParseRequest finds the challenge in text, which may be a URL, or follow a
// prompt, and may be wrapped over lines. Whatever follows the slash after the
// action is dropped, as the protocol demands: it is neither shown nor approved.
func ParseRequest(text string) (*Request, error) {
	segments := strings.Split(strings.Join(strings.Fields(withoutPasteMarkers(text)), ""), "/")
	v1 := errors.New("this is a GLOME Login v1 challenge, and only v2 is supported")
	failure := errors.New(`no challenge found; hint: a challenge begins with "v2/" and ends with "/"`)
	// A URL may have a "v2/" of its own; the challenge's has a handshake after it.
	for i, before := range segments[:len(segments)-1] {
		r, rest := parseHandshake(segments[i+1]), segments[i+2:]
		switch isV1 := strings.HasSuffix(before, "v1"); {
		case isV1 && r != nil:
			return nil, v1
		case isV1:
			failure = v1
		case !strings.HasSuffix(before, "v2"):
		case len(rest) == 0 || r != nil && len(rest) < 3:
			return nil, fmt.Errorf(`%w; hint: copy all of it, up to the "/" after the action`, ErrCutShort)
		case r == nil:
			failure = mistyped(`the part after "v2/" is not 33 to 65 bytes in padded URL-safe base64`)
		default:
			if err := r.parseMessage(rest[0], rest[1]); err != nil {
				return nil, err
			}
			return r, nil
		}
	}
	return nil, failure
}

func mistyped(why string) error { return errors.New("challenge is mistyped: " + why) }

// parseHandshake returns nil if segment is not a handshake.
func parseHandshake(segment string) *Request {
	raw, err := base64.URLEncoding.Strict().DecodeString(segment)
	if err != nil || len(raw) < 1+keySize || len(raw) > 1+keySize+sha256.Size {
		return nil
	}
	return &Request{prefix: raw[0], node: PublicKey(raw[1:]), tagPrefix: raw[1+keySize:]}
}

func (r *Request) parseMessage(hostSegment, actionSegment string) error {
	host, err := unescape(hostSegment)
	if err != nil {
		return err
	}
	action, err := unescape(actionSegment)
	if err != nil {
		return err
	}
	kind, id, typed := strings.Cut(host, ":")
	if !typed {
		kind, id = "hostname", host
	}
	switch {
	case strings.Contains(id, ":"):
		return mistyped("its host has more than one colon")
	case id == "" || action == "":
		return mistyped("its host or its action is empty")
	}
	r.message, r.encoded = Message{kind, id, action}, hostSegment+"/"+actionSegment
	return nil
}

// unescape takes more spellings than escape makes: Google's C code escapes ":"
// and "@", and its Go code leaves "[" and "]" bare.
func unescape(s string) (string, error) {
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c <= ' ' || c > '~' {
			return "", mistyped("it has a character that is not printable ASCII")
		}
		if c == '%' {
			n, err := strconv.ParseUint(s[i+1:min(i+3, len(s))], 16, 8)
			if i += 2; err != nil || i >= len(s) {
				return "", mistyped(`a "%" is not followed by two hex digits`)
			}
			c = byte(n)
		}
		out = append(out, c)
	}
	return string(out), nil
}

// Code returns the whole code that approves r. It fails where the challenge
// shows that it is for another key, or was changed on its way.
func (k PrivateKey) Code(r *Request) (string, error) {
	indexed := r.prefix&indexFlag != 0
	if !indexed && r.prefix != k.Public().highByte() {
		return "", fmt.Errorf("wrong key: the challenge is not for %s; hint: compare that with the node's public-key", k.Public())
	}
	answer, tag, err := exchange(k.key, r.node, r.encoded)
	switch {
	case err != nil:
		return "", mistyped("the node's " + err.Error())
	case hmac.Equal(r.tagPrefix, tag[:len(r.tagPrefix)]):
		return base64.URLEncoding.EncodeToString(answer), nil
	case indexed:
		return "", fmt.Errorf("wrong key, or the challenge is mistyped: its tag does not match; hint: it asks for key index %d, and this key is %s", r.prefix&^indexFlag, k.Public())
	}
	// One wrong key in 128 has the right high byte.
	return "", mistyped("its tag does not match; hint: copy it again, and if that fails too, check for a wrong key")
}
