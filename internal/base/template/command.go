package template

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/kballard/go-shellquote"
)

// A Command is a program and its arguments. No value can add an argument to it, or become an option.
type Command []Template

// ParseCommand splits text into words as a shell would, but expands nothing. No error quotes the text,
// which may hold a secret.
func ParseCommand(text string) (Command, error) {
	words, err := shellquote.Split(text)
	if err != nil {
		return nil, errors.New("a quote is never closed, or a backslash ends the line")
	}
	c := make(Command, len(words))
	for i, word := range words {
		if slices.Contains([]string{"|", "||", "&&", ">", ">>", "<"}, word) {
			return nil, fmt.Errorf("no shell runs the command, so %s would be an argument: put it into a script", word)
		}
		c[i], err = Parse(word)
		if err != nil {
			return nil, err
		}
	}
	if len(c) > 0 && c[0].Empty() {
		return nil, errors.New("the name of the program is empty")
	}
	return c, nil
}

// Fields lists the names of the fields.
func (c Command) Fields() (names []string) {
	for _, word := range c {
		names = append(names, word.Fields()...)
	}
	return names
}

// CodeFields lists the fields that would be run: those in the program's name, and in the script of sh -c.
func (c Command) CodeFields() (names []string) {
	var inShell, isScript bool
	for i, word := range c.Fill(func(string) string { return "" }) {
		option := strings.HasPrefix(word, "-")
		if i == 0 || isScript && !option {
			names, isScript = append(names, c[i].Fields()...), false
		}
		isScript = isScript || inShell && option && !strings.HasPrefix(word, "--") && strings.Contains(word, "c")
		inShell = inShell && option || slices.Contains([]string{"sh", "ash", "bash", "dash", "ksh", "zsh"}, filepath.Base(word))
	}
	return names
}

// Fill returns the words. Where a value would begin one with a dash, that becomes an underscore.
func (c Command) Fill(value func(field string) string) []string {
	words := make([]string, len(c))
	for i, t := range c {
		words[i] = t.Fill(value)
		if strings.HasPrefix(words[i], "-") && t.parts[0].isField {
			words[i] = "_" + words[i][1:]
		}
	}
	return words
}
