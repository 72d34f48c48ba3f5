import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';

/** The folders of src, from the top down. A file imports only from its own and those below. */
const LAYERS = [
  'integrations',
  'builder',
  'cache',
  'sharing',
  'loading',
  'codec',
  'store',
  'memory',
  'threads',
  'support',
];

const layerRules = LAYERS.map((layer, depth) => {
  const above = LAYERS.slice(0, depth).map((name) => `${name}/`);
  // Entry points lie directly in src, which takes one more step up from each nested folder.
  return [0, 1, 2].map((nesting) => ({
    files: [`src/${layer}/${'*/'.repeat(nesting)}*.ts`],
    rules: {
      'no-restricted-imports': [
        'error',
        {
          patterns: [
            {
              regex: `^threadcache|^(\\.\\./){${nesting + 1}}(${[...above, '[^/]+$'].join('|')})`,
              message: `Imports point down: entry points > ${LAYERS.join(' > ')}.`,
            },
          ],
        },
      ],
    },
  }));
});

export default defineConfig(
  { ignores: ['**/dist', 'test/hosts/scratch'] },
  js.configs.recommended,
  ts.configs.recommended,
  {
    languageOptions: { globals: globals.nodeBuiltin },
    linterOptions: { reportUnusedDisableDirectives: 'error' },
    rules: {
      eqeqeq: ['error', 'smart'],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
    },
  },
  {
    files: ['src/**/*.ts'],
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  layerRules.flat(),
  {
    files: ['test/**', 'bench/**'],
    languageOptions: { globals: { gc: 'readonly' } },
  },
  {
    files: ['**/*.cjs'],
    languageOptions: { globals: globals.node },
    rules: { '@typescript-eslint/no-require-imports': 'off' },
  },
);
