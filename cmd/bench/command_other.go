//go:build !linux

package main

import (
	"context"
	"errors"
)

func execute(context.Context) error {
	return errors.New("the benchmarks need Linux, for its network namespaces")
}
