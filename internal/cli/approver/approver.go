// Package approver is the half of GLOME Login v2 that holds the site's key: it
// reads a node's challenge, asks a person, and makes the code.
package approver

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"imp/internal/glome"
	"imp/internal/hint"
)

// ErrCutShort is wrapped by the error for text that more text could make a challenge.
var ErrCutShort = errors.New("challenge is cut short")

// A Request is a challenge as the approver received it.
type Request struct {
	message   glome.Message
	encoded   string // as received: encoders differ, and a node tags its own spelling
	prefix    byte
	node      glome.PublicKey
	tagPrefix []byte
}

// Message returns what a code for r approves.
func (r *Request) Message() glome.Message { return r.message }

// ParseRequest finds the challenge in text, which may be a URL, or follow a
// prompt, and may be wrapped over lines. Whatever follows the slash after the
// action is dropped, as the protocol demands: it is neither shown nor approved.
func ParseRequest(text string) (*Request, error) {
	segments := strings.Split(strings.Join(strings.Fields(glome.Trim(text)), ""), "/")
	v1 := errors.New("this is a GLOME Login v1 challenge, and only v2 is supported")
	failure := hint.New(`no challenge found`, `a challenge begins with "v2/" and ends with "/"`)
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
			return nil, hint.Add(ErrCutShort, `copy all of it, up to the "/" after the action`)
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
	if err != nil || len(raw) < 1+glome.KeySize || len(raw) > 1+glome.KeySize+sha256.Size {
		return nil
	}
	return &Request{prefix: raw[0], node: glome.PublicKey(raw[1:]), tagPrefix: raw[1+glome.KeySize:]}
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
	r.message, r.encoded = glome.Message{HostIDType: kind, HostID: id, Action: action}, hostSegment+"/"+actionSegment
	return nil
}

// unescape takes more spellings than a node of ours makes: Google's C code escapes ":"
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
	indexed := r.prefix&glome.IndexFlag != 0
	if !indexed && r.prefix != k.Public()[glome.KeySize-1] {
		return "", hint.Add(fmt.Errorf("wrong key: the challenge is not for %s", k.PublicText()),
			"compare that with the node's public-key")
	}
	answer, tag, err := glome.Exchange(k.key, r.node, r.encoded)
	switch {
	case err != nil:
		return "", mistyped("the node's " + err.Error())
	case hmac.Equal(r.tagPrefix, tag[:len(r.tagPrefix)]):
		return base64.URLEncoding.EncodeToString(answer), nil
	case indexed:
		return "", hint.Add(errors.New("wrong key, or the challenge is mistyped: its tag does not match"),
			"it asks for key index %d, and this key is %s", r.prefix&^glome.IndexFlag, k.PublicText())
	}
	// One wrong key in 128 has the right high byte.
	return "", hint.Add(mistyped("its tag does not match"),
		"copy it again, and if that fails too, check for a wrong key")
}
