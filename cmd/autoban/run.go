package main

import (
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"autoban/internal/modules"
)

func (a *app) runCommand() *cobra.Command {
	var options modules.RunOptions
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the daemon",
		Long:  "Run the daemon in the foreground. SIGHUP reloads the configuration.\nSIGTERM saves the state and exits, leaving the bans in force.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, syscall.SIGINT)
			defer stop()
			reload := make(chan os.Signal, 1)
			signal.Notify(reload, syscall.SIGHUP)
			signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // Losing the log's reader must not end the daemon.
			if os.Getenv("GOGC") == "" {
				debug.SetGCPercent(60) // The heap is small, so collecting sooner costs little and trims a burst's peak.
			}
			options.ConfigPath, options.Reload = a.configPath, reload
			err := modules.Run(ctx, options)
			if err != nil {
				time.AfterFunc(2*time.Second, func() { os.Exit(1) }) // Printing the error may hang on a stalled log.
			}
			return err
		},
	}
	cmd.Flags().BoolVarP(&options.Verbose, "verbose", "d", false, "log each failure too")
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "decide and log, but drop nothing")
	cmd.Flags().BoolVarP(&options.FlushPorts, "flush", "f", false, "start without the entries that came through the blocklistd socket")
	return cmd
}
