package main

import (
	"context"
	"sync"

	"autoban/internal/modules"
)

// notify is what check --notify adds: it sends one test notice to each receiver.
func (a *app) notify(ctx context.Context) []finding {
	c, err := modules.Load(a.configPath)
	if err != nil {
		return nil // The findings of check say why.
	}
	tests := c.TestNotices()
	if len(tests) == 0 {
		return []finding{{Name: "notify", Detail: "there is nobody to tell: set mailto or webhook in [autoban]"}}
	}
	ctx, cancel := context.WithTimeout(ctx, probeTime)
	defer cancel()
	findings := make([]finding, len(tests))
	var group sync.WaitGroup
	for i, test := range tests {
		group.Go(func() {
			detail, err := test.Try(ctx)
			if err != nil {
				detail = err.Error()
			}
			findings[i] = finding{Name: test.Name, OK: err == nil, Detail: detail}
		})
	}
	group.Wait()
	return findings
}
