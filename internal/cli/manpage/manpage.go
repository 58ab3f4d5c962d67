// Package manpage turns the commands' help into manual pages.
//
// cobra/doc could do so, but its Markdown parser would add 240 kB to the heap of every run.
// It keeps no state, and only cmd/autoban calls it.
package manpage

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// WriteTree writes a page of section 8 for a command, and for each visible one below it.
func WriteTree(dir string, cmd *cobra.Command) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, child := range children(cmd) {
		if err := WriteTree(dir, child); err != nil {
			return err
		}
	}
	return os.WriteFile(filepath.Join(dir, name(cmd)+".8"), []byte(page(cmd)), 0o644)
}

func children(cmd *cobra.Command) (visible []*cobra.Command) {
	for _, child := range cmd.Commands() {
		if child.IsAvailableCommand() {
			visible = append(visible, child)
		}
	}
	return visible
}

func name(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func page(cmd *cobra.Command) string {
	var b strings.Builder
	section := func(title, body string) {
		if body != "" {
			fmt.Fprintf(&b, ".SH %s\n%s\n", title, strings.TrimSuffix(body, "\n"))
		}
	}
	root := cmd.Root()
	fmt.Fprintf(&b, ".TH %s 8 \"\" \"%s %s\"\n.nh\n.ad l\n", strings.ToUpper(name(cmd)), root.Name(), root.Version)
	section("NAME", name(cmd)+` \- `+escape(cmd.Short))
	section("SYNOPSIS", escape(cmd.UseLine()))
	section("DESCRIPTION", paragraphs(cmp.Or(cmd.Long, cmd.Short+".")))
	section("ALIASES", escape(strings.Join(cmd.Aliases, ", ")))
	section("COMMANDS", commands(cmd))
	section("OPTIONS", options(cmd.NonInheritedFlags())+options(cmd.InheritedFlags()))
	if cmd.Example != "" {
		section("EXAMPLES", ".nf\n"+escape(cmd.Example)+"\n.fi")
	}
	if cmd.HasParent() {
		section("SEE ALSO", ".BR "+name(cmd.Parent())+" (8)")
	} else {
		b.WriteString(reference)
	}
	return b.String()
}

func commands(cmd *cobra.Command) (list string) {
	for _, child := range children(cmd) {
		list += fmt.Sprintf(".TP\n.BR %s (8)\n%s\n", name(child), escape(child.Short))
	}
	return list
}

func options(flags *pflag.FlagSet) (list string) {
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		names := "--" + f.Name
		if f.Shorthand != "" {
			names = "-" + f.Shorthand + ", " + names
		}
		value, usage := pflag.UnquoteUsage(f)
		list += fmt.Sprintf(".TP\n\\fB%s\\fI %s\\fR\n%s\n", escape(names), escape(value), escape(usage))
	})
	return list
}

func paragraphs(text string) string {
	return strings.ReplaceAll(escape(strings.TrimSpace(text)), "\n\n", "\n.PP\n")
}

// escape keeps text from being read as requests, and its hyphens and quotes fit for pasting into a shell.
func escape(text string) string {
	return strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "\n.", "\n\\&.").Replace("\n" + text)[1:]
}

const reference = `.SH FILES
.TP
.I /etc/autoban/autoban.conf
The configuration.
.B autoban init
writes a first one, and
.I share/autoban/autoban.conf
under /usr or /usr/local is a commented sample.
.TP
.I /etc/nftables.d/autoban.nft
The state file, which brings the bans back after a reboot.
.SH ENVIRONMENT
.TP
.B AUTOBAN_CONFIG
The configuration file, unless \-\-config names one.
.TP
.BI AUTOBAN_ SECTION _ KEY
Any key of the configuration, such as AUTOBAN_ASMANAGER_SECRET.
.TP
.BR DOCKER_NFT_DIR ", " DOCKER_NFT_FILE
The directory and the name of the state file.
.TP
.B NO_COLOR
Turns colour off.
.SH EXIT STATUS
0 is success, 1 failure, and 2 wrong usage.
.SH SEE ALSO
.BR nft (8)
`
