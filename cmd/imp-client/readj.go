package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"imp/internal/config"
	"imp/internal/envelope"
	"imp/internal/front/input"
)

// impConfig returns as much of the IMP's settings as this user may read.
func impConfig() (*config.Config, error) { return config.Locate(os.LookupEnv).LoadReadable() }

// readOperand reads the one FILE in args, or stdin if there is none or it is "-".
func readOperand(args []string, limit int, tooLarge error) ([]byte, error) {
	if len(args) > 1 {
		return nil, usageError("it takes one FILE at most")
	}
	from := os.Stdin
	if len(args) == 1 && args[0] != "-" {
		var err error
		if from, err = os.Open(args[0]); err != nil {
			return nil, err
		}
		defer from.Close()
	}
	data, err := io.ReadAll(io.LimitReader(from, int64(limit)+1))
	if len(data) > limit {
		return nil, tooLarge
	}
	return data, err
}

// A savedRequest is a J as a person or a program saved it: bare, or in the IMP's JSON object.
type savedRequest struct {
	input.Input
	envelope *envelope.Envelope
	object   []byte // the JSON, if it came so
}

func readSavedRequest(args []string) (savedRequest, error) {
	var r savedRequest
	data, err := readOperand(args, input.MaxSize, input.ErrTooLarge)
	if err != nil {
		return r, err
	}
	switch data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff"))); {
	case len(data) == 0:
		return r, errors.New("no J was given; hint: imp-client sign makes one")
	case len(data) > 4 && bytes.IndexByte(data[:4], 0) >= 0:
		return r, errors.New("the J is saved as UTF-16; hint: save it as UTF-8")
	case data[0] == '{':
		r.object = data
		if r.Input, err = input.Parse(data); err != nil {
			return r, err
		}
	default:
		r.J, r.DevicePolicy = data, "auto"
	}
	if r.envelope, err = envelope.Parse(r.J); err != nil {
		if r.object == nil && bytes.ContainsAny(data, " \n") {
			err = fmt.Errorf("%w; hint: the file must hold J alone, on one line", err)
		}
		return r, fmt.Errorf("signature validation failed: %w", err)
	}
	return r, nil
}
