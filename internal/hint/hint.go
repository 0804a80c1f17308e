// Package hint lets an error carry the next step for whoever reads it.
package hint

import (
	"errors"
	"fmt"
	"strings"
)

const separator = "; hint: "

// An Error is a cause with the next step. Its text is one line: "cause; hint: step".
type Error struct {
	Cause error
	Step  string
}

func (e *Error) Error() string { return e.Cause.Error() + separator + e.Step }
func (e *Error) Unwrap() error { return e.Cause }

// New returns an error with the text cause, and a step.
func New(cause, step string) error { return &Error{errors.New(cause), step} }

// Add returns cause with a step, which is formatted as by fmt.Sprintf.
func Add(cause error, format string, args ...any) error {
	return &Error{cause, fmt.Sprintf(format, args...)}
}

// Split returns err's text without its step, and the step, which is empty if err has none.
func Split(err error) (cause, step string) {
	hinted, ok := errors.AsType[*Error](err)
	if !ok {
		return err.Error(), ""
	}
	return strings.Replace(err.Error(), hinted.Error(), hinted.Cause.Error(), 1), hinted.Step
}
