export interface TreeNode {
  readonly label: string;
  readonly children?: readonly TreeNode[];
}

/** Draws a tree, a line for each node. */
export function drawTree({ label, children = [] }: TreeNode): string[] {
  return [
    label,
    ...children.flatMap((child, index) => {
      const [first, rest] = index < children.length - 1 ? ['├─ ', '│  '] : ['└─ ', '   '];
      return drawTree(child).map((line, row) => (row === 0 ? first : rest) + line);
    }),
  ];
}
