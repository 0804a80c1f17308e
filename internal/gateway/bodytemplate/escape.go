package bodytemplate

import (
	"errors"
	"fmt"
	"text/template/parse"
)

// The functions that escapeList appends to each action.
const (
	escapeBare   = "_bare"
	escapeQuoted = "_quoted"
)

// A place is where the output stands in its format's syntax.
type place int

const (
	outside place = iota
	inString
	afterBackslash
	inTag
	inSingleQuotes
	inComment
	inCDATA
)

// escapeList rewrites the nodes to escape what they print, and returns the place after them.
func (f format) escapeList(list *parse.ListNode, at place) (_ place, err error) {
	if list == nil {
		return at, nil
	}
	for _, node := range list.Nodes {
		switch n := node.(type) {
		case *parse.TextNode:
			for i := range n.Text {
				at = f.step(at, n.Text[:i+1])
			}
		case *parse.ActionNode:
			err = escapeAction(n, at)
		case *parse.IfNode:
			err = f.escapeBranch(&n.BranchNode, at)
		case *parse.WithNode:
			err = f.escapeBranch(&n.BranchNode, at)
		case *parse.RangeNode:
			err = f.escapeBranch(&n.BranchNode, at)
		default:
			err = fmt.Errorf("%s is not supported", node)
		}
		if err != nil {
			return at, err
		}
	}
	return at, nil
}

func escapeAction(n *parse.ActionNode, at place) error {
	name := escapeQuoted
	switch {
	case len(n.Pipe.Decl) > 0: // prints nothing
		return nil
	case at == afterBackslash || at == inTag:
		return fmt.Errorf("%s stands where its value would be syntax: after a backslash, or unquoted in a tag", n)
	case at == inComment || at == inCDATA:
		return fmt.Errorf("%s stands in a comment or CDATA, where a value cannot be escaped", n)
	case at == outside:
		name = escapeBare
	}
	n.Pipe.Cmds = append(n.Pipe.Cmds, &parse.CommandNode{NodeType: parse.NodeCommand, Args: []parse.Node{parse.NewIdentifier(name)}})
	return nil
}

// escapeBranch holds each branch to ending where it began, so the place never depends on the data.
func (f format) escapeBranch(n *parse.BranchNode, at place) error {
	for _, list := range []*parse.ListNode{n.List, n.ElseList} {
		if after, err := f.escapeList(list, at); err != nil {
			return err
		} else if after != at {
			return errors.New("an if, with or range opens or closes a quote or a tag, and does not undo it")
		}
	}
	return nil
}
