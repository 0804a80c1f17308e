package cli

import (
	"bytes"
	"errors"
	"fmt"

	"imp/internal/envelope"
	"imp/internal/front/input"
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
	switch data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff"))); {
	case len(data) == 0:
		return r, errors.New("no J was given; hint: imp-client sign makes one")
	case len(data) > 4 && bytes.IndexByte(data[:4], 0) >= 0:
		return r, errors.New("the J is saved as UTF-16; hint: save it as UTF-8")
	case data[0] == '{':
		r.Object = data
		if r.Input, err = input.Parse(data); err != nil {
			return r, err
		}
	default:
		r.J, r.DevicePolicy = data, "auto"
	}
	if r.Envelope, err = envelope.Parse(r.J); err != nil {
		if r.Object == nil && bytes.ContainsAny(data, " \n") {
			err = fmt.Errorf("%w; hint: the file must hold J alone, on one line", err)
		}
		return r, fmt.Errorf("signature validation failed: %w", err)
	}
	return r, nil
}
