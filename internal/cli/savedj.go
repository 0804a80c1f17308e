package cli

import (
	"bytes"
	"fmt"

	"imp/internal/envelope"
	"imp/internal/front/input"
	"imp/internal/hint"
)

// A SavedJ is a J as a person or a program saved it: bare, or in the IMP's JSON object.
type SavedJ struct {
	input.Input
	Envelope *envelope.Envelope
	Object   []byte // the JSON, if it came so
}

// ReadJ reads the file called name, or stdin for "-". It verifies nothing.
func ReadJ(name string) (SavedJ, error) {
	var r SavedJ
	data, err := ReadInput(name, input.MaxSize, input.ErrTooLarge)
	if err != nil {
		return r, err
	}
	if data, err = Text(data); err != nil {
		return r, fmt.Errorf("the J is %w", err)
	}
	switch data = bytes.TrimSpace(data); {
	case len(data) == 0:
		return r, hint.New("no J was given", "imp-client sign makes one")
	case data[0] == '"' || data[0] == '\'':
		return r, hint.New("the J is in quotes", "remove them, as jq -r does")
	case data[0] == '{' || bytes.Contains(data, []byte(`"J"`)):
		r.Object = data
		if r.Input, err = ParseInput(data); err != nil {
			return r, err
		}
	case bytes.ContainsAny(data, " \t\r\n"):
		return r, hint.New("signature validation failed: J is not HEADER.PAYLOAD.SIGNATURE",
			"the file must hold J alone, on one line")
	default:
		r.J, r.DevicePolicy = data, "auto"
	}
	if r.Envelope, err = envelope.Parse(r.J); err != nil {
		return r, fmt.Errorf("signature validation failed: %w", err)
	}
	return r, nil
}

// ParseInput is input.Parse for an object that a person saved: it passes over a
// byte-order mark, and names a mistake of syntax.
func ParseInput(data []byte) (input.Input, error) {
	text, err := Text(data)
	if err != nil {
		return input.Input{}, fmt.Errorf("invalid json input: it is %w", err)
	}
	in, err := input.Parse(text)
	if err != nil && bytes.IndexByte(text, '{') >= 0 {
		if mistake := CheckJSON(text); mistake != nil {
			err = fmt.Errorf("invalid json input: malformed: %w", mistake)
		}
	}
	return in, err
}
